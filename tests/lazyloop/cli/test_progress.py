import time

from lazyloop.cli.progress import shown


def test_a_long_stage_tells_the_time_left_now_and_then(monkeypatch, capsys):
    with shown() as progress:
        for second in range(26):
            monkeypatch.setattr(time, "monotonic", lambda now=1000.0 + second: now)
            progress("long", second / 50)
        progress("short", 0)
        progress("short", 0.5)
    lines = ["long...", "long: 20%, about 40 s left", "long: 40%, about 30 s left", "short..."]
    assert capsys.readouterr().err.splitlines() == lines
