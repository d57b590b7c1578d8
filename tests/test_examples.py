"""The examples and the docs, run as a reader would run them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, lazyloop, require_libmosquitto

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = ("antenna", "greenhouse")  # test_guarantees.py and test_diagnosis.py cover the others, without a report
EXAMPLES = [
    pytest.param(path, marks=[] if path.stem in QUICK else pytest.mark.slow)
    for path in sorted((ROOT / "examples").glob("*.toml"))
]


def name(path):
    return path.name


@pytest.mark.parametrize("example", EXAMPLES, ids=name)
def test_an_example_runs_to_its_report(example):
    is_meant_to_fail = example.stem == "pendulum-as-printed"
    done = lazyloop("run", example, "--out", "record", status=int(is_meant_to_fail), timeout=400)
    assert ("not stabilizable" in done.stderr) == is_meant_to_fail
    assert Path("record/report.html").stat().st_size > 10_000


def blocks_of(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=name)
def test_the_snippets_of_a_page_run_in_order(page):
    if any("-lmosquitto" in code for _, code in blocks_of(page)):
        require_libmosquitto()
    shutil.copytree(ROOT / "examples", "examples")
    steps = [
        code if language == "python" else f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)"
        for language, code in blocks_of(page)
    ]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "LAZYLOOP_REPORT": str(int(page.name == "README.md"))}
    done = subprocess.run([sys.executable, "-c", "\n".join(steps)], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
