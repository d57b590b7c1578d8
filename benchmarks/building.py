"""Builds and evaluations, each timed as a whole process."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from lazyloop_shared.policies.registry import DEFAULT_POLICIES
from tests.support import LAZYLOOP, ROOT

ONE_BUILD = [sys.executable, str(Path(__file__).with_name("one_build.py"))]


class Measured(NamedTuple):
    seconds: float
    mebibytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:6.2f} s {self.mebibytes:6.0f} MiB"


def measure(scratch: Path, *command: object, forget: tuple[str, ...] = (), repeats: int = 1) -> Measured:
    """The median of the repeats, each after the cache has lost the shelves in `forget`."""
    found = []
    for _ in range(repeats):
        for shelf in forget:
            shutil.rmtree(scratch / "cache" / shelf, ignore_errors=True)
        with (scratch / "output").open("w+") as output:
            started = time.perf_counter()
            process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL, cwd=scratch)
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - started
            process.returncode = status
            if status:
                raise SystemExit(f"this failed: {' '.join(map(str, command))}")
            output.seek(0)
            found.append(
                Measured(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output.read())
            )
    return sorted(found)[repeats // 2]


def rebuild(scratch: Path, *command: object, repeats: int = 1) -> Measured:
    return measure(scratch, *command, forget=("tables", "graphs"), repeats=repeats)


def builds(scratch: Path) -> None:
    """all tables, with kernels compiled but nothing else cached"""
    for preset in ("reactor", "vehicle", "dcdc", "pendulum"):
        first = measure(scratch, *LAZYLOOP, "build", preset, forget=("kernels", "tables", "graphs"))
        later = rebuild(scratch, *LAZYLOOP, "build", preset, repeats=3)
        print(f"  {preset:10}{later}; a first build compiles for {first.seconds - later.seconds:.1f} s more")
    measure(scratch, *ONE_BUILD, "scalar", "pendulum", "synthesis.samples=1")
    scalar = rebuild(scratch, *ONE_BUILD, "scalar", "pendulum")
    ratio = scalar.seconds / later.seconds
    print(f"  pendulum, one lane at a time on libm: {scalar.seconds:.1f} s, {ratio:.1f} times as long")
    measure(scratch, *LAZYLOOP, "run", "pendulum")
    print(
        f"  run pendulum, with tables cached: {measure(scratch, *LAZYLOOP, 'run', 'pendulum', repeats=3).seconds:.2f} s"
    )


def scaling(scratch: Path) -> None:
    """ten times the cells"""
    grids = {"pendulum": ("phi", "omega", 405), "reactor": ("level", "temperature", 203), "vehicle": ("x", "y", 162)}
    measure(scratch, *LAZYLOOP, "build", "vehicle")  # compiles the solvers for larger grids
    for preset, (*states, cells) in grids.items():
        small = rebuild(scratch, *ONE_BUILD, "fast", preset, repeats=3)
        large = rebuild(scratch, *ONE_BUILD, "fast", preset, *(f"states.{state}.cells={cells}" for state in states))
        time_ratio, steps = large.seconds / small.seconds, int(large.output)
        # The vehicle takes next to no steps, because one trajectory serves a whole row of cells.
        per_step = f", {time_ratio * int(small.output) / steps:.2f} times the time per step" if steps else ""
        memory_ratio = large.mebibytes / small.mebibytes
        print(f"  {preset:10}{large}: {memory_ratio:.1f} times the memory, {time_ratio:.1f} times the time{per_step}")


def evaluations(scratch: Path) -> None:
    """the pendulum from 100,000 starts, with tables and kernels cached"""
    measure(scratch, *LAZYLOOP, "evaluate", "pendulum")
    for policy in DEFAULT_POLICIES:
        print(f"  {policy:10}{measure(scratch, *LAZYLOOP, 'evaluate', 'pendulum', '--starts', 100_000, '-p', policy)}")


def certified(scratch: Path) -> None:
    """builds with kernels compiled; then each policy from 1,000,000 starts, half of them on cell corners"""
    for preset in ("vehicle", "dcdc", "reactor"):  # compiles the solvers
        rebuild(scratch, *LAZYLOOP, "build", preset)
    for name in ("vehicle", "dcdc", "reactor", ROOT / "examples" / "pendulum-certified.toml"):
        measure(scratch, *LAZYLOOP, "check", name, "--certified", "--no-build")  # compiles
        built = rebuild(scratch, *LAZYLOOP, "build", name, "--certified", "--json")
        cells = json.loads(built.output)["stabilizable"]
        options = ["--certified", "--starts", 10**6, "--corners", "--json", *["--duration", 50] * (name == "dcdc")]
        policies = json.loads(measure(scratch, *LAZYLOOP, "evaluate", name, *options).output)["policies"].values()
        failed = sum(found["starts"] - found["reached"] for found in policies)
        over = sum(found["over_bound"] or 0 for found in policies)
        print(
            f"  {Path(name).stem:19}{built}, {cells:,} cells stabilizable; {failed} loops failed, {over} over a bound"
        )
