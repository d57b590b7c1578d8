"""Time and peak memory of whole processes."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

# A child's peak memory starts at its parent's, so the parent is a bare interpreter.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
seconds, processor = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
print("", os.waitstatus_to_exitcode(status), seconds, processor, usage.ru_maxrss, sep="\\n")
"""


class Measured(NamedTuple):
    seconds: float
    processor_seconds: float  # of all threads together
    mebibytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:6.2f} s ({self.processor_seconds:6.2f} s of processor) {self.mebibytes:6.0f} MiB"


def median(found: list[Measured]) -> Measured:
    return sorted(found)[len(found) // 2]


def measure(
    scratch: Path, *command: object, forget: tuple[str, ...] = (), repeats: int = 1, status: int = 0
) -> Measured:
    """The median of the repeats, each after the cache has lost the shelves in `forget`."""
    found, words = [], list(map(str, command))
    for _ in range(repeats):
        for shelf in forget:
            shutil.rmtree(scratch / "cache" / shelf, ignore_errors=True)
        ended = subprocess.run([sys.executable, "-S", "-c", _LAUNCHER, *words], capture_output=True, cwd=scratch)
        lines = ended.stdout.decode().splitlines()
        if ended.returncode or int(lines[-4]) != status:
            raise SystemExit(f"this failed: {' '.join(words)}\n{ended.stderr.decode()[-2000:]}")
        peak = int(lines[-1]) / (2**20 if sys.platform == "darwin" else 2**10)
        found.append(Measured(float(lines[-3]), float(lines[-2]), peak, "\n".join(lines[:-4])))
    return median(found)


def rebuild(scratch: Path, *command: object, repeats: int = 1) -> Measured:
    """With nothing cached but kernels."""
    return measure(scratch, *command, forget=("tables", "graphs", "checks"), repeats=repeats)
