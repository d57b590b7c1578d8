"""Plays the shell blocks of a page as a reader with several terminals would, on ports of our own."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests.ports import free_port
from tests.support import Process, is_listening, wait_for

# .ci/run and the tests of compose and of installing run these.
_RUN_ELSEWHERE = re.compile(r"(\w+=\S+ )*(make|pip|docker|docker-compose) ")
_SERVICE = re.compile(r"lazyloop (broker|controller|watch)\b|dask ")
# A default would reach for whatever listens on this machine, so each is spelt out.
_DEFAULTS = {
    "lazyloop broker": ["--port 1883"],
    "lazyloop controller": ["--broker mqtt://127.0.0.1:1883", "--metrics off"],
    "lazyloop plant": ["--broker mqtt://127.0.0.1:1883"],
    "lazyloop watch": ["--broker mqtt://127.0.0.1:1883"],
    "dask scheduler": ["--port 8786", "--dashboard-address 127.0.0.1:0"],
    "dask worker": ["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"],
}


def reader_environment(reports=False):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path, "LAZYLOOP_REPORT": str(int(reports))}


def commands_of(block):
    """Each command that can run here, with the lines shown as its output. Without prompts, each line is a command."""
    parts = re.split(r"^\$ ", block, flags=re.M)[1:] or block.splitlines()
    typed = [
        (re.sub(r"\s+#.*|\s*&$", "", command), shown) for command, *shown in map(str.splitlines, filter(None, parts))
    ]
    return [(command, shown) for command, shown in typed if not _RUN_ELSEWHERE.match(command)]


class Terminals(ExitStack):
    """Services keep running until the block ends."""

    def __init__(self):
        super().__init__()
        self._ports = {usual: free_port() for usual in ("1883", "8786", "9464")}

    def type(self, command, shown):
        command = self._on_our_ports(command)
        if _SERVICE.match(command):
            self._serve(command)
            return
        done = subprocess.run(
            ["sh", "-c", command], env=reader_environment(), capture_output=True, text=True, timeout=400
        )
        printed = done.stdout + done.stderr
        is_verdict = done.returncode == 1 and command.startswith("lazyloop check") and shown
        assert (done.returncode == 0 or is_verdict) and "Traceback" not in printed, f"{command}\n{printed}"
        rest = " ".join(printed.split())
        for line in (" ".join(line.split()) for line in shown if line.strip() not in ("", "...")):
            assert line in rest, f"{command} does not print {line!r}:\n{printed}"
            rest = rest.partition(line)[2]

    def _on_our_ports(self, command):
        for option in _DEFAULTS.get(" ".join(command.split()[:2]), ()):
            command += f" {option}" * (option.split()[0] not in command)
        command = re.sub(rf"\b({'|'.join(self._ports)})\b", lambda port: str(self._ports[port[0]]), command)
        ours = {f"127.0.0.1:{port}" for port in self._ports.values()}
        named = {a or b for a, b in re.findall(r"--(?:broker|scheduler)[ =](?:\w+://)?(\S+)|://(\S+)", command)}
        assert named <= ours, f"{command} needs a peer that the page does not start. Show it in a `text` block."
        return command

    def _serve(self, command):
        process = Process(["sh", "-c", f"exec {command}"], env=reader_environment())
        self.callback(self._end, process)
        if port := re.search(r"--port (\d+)", command):
            wait_for(lambda: is_listening(int(port[1])) or process.popen.poll() is not None, command)
        elif command.startswith("lazyloop controller"):
            wait_for(lambda: '"ready"' in process.stderr or process.popen.poll() is not None, command, 300)
        assert process.popen.poll() in (None, 0), f"{command}\n{process.stderr}"

    @staticmethod
    def _end(process):
        with process:
            assert process.popen.poll() in (None, 0), process.stderr
            process.popen.terminate()  # so that Dask ends its workers
            process.wait()
