"""Builds beside those of other programs, in turns, so that both meet the same machine."""

import json
import re
from pathlib import Path

from benchmarks.measuring import measure, median, rebuild
from tests.support import LAZYLOOP, ROOT

_TURNS = 5


def against_scots(scratch: Path, scots: Path | None) -> None:
    """the certified ordinary table, beside the examples of SCOTS 0.2 if --scots names them"""
    for preset in ("vehicle", "dcdc"):
        command = [*LAZYLOOP, "build", preset, "--certified", "--policy", "ordinary"]
        cells = json.loads(rebuild(scratch, *command, "--json").output)["stabilizable"]  # this also compiles
        ours, theirs = [], []
        for _ in range(_TURNS):
            ours.append(rebuild(scratch, *command))
            if scots:
                theirs.append(measure(scratch, scots / "examples" / preset / preset, status=1))  # they end with 1
        print(f"  {preset:10}{median(ours)}, {cells:,} cells")
        if scots:
            found = re.search(r"Winning domain size: (\d+)", theirs[0].output)
            ratio = median(theirs).seconds / median(ours).seconds
            print(
                f"  {'  SCOTS':10}{median(theirs)}, {int(found[1]) if found else 0:,} cells: {ratio:.2f} times our time"
            )


def against_baseline(scratch: Path, baseline: Path | None) -> None:
    """the sampled and the certified pendulum, beside another version of lazyloop if --baseline names its command"""
    commands = [LAZYLOOP] + ([["env", "-u", "PYTHONPATH", baseline]] if baseline else [])
    for name, turns in (("pendulum", 3), (ROOT / "examples" / "pendulum-certified.toml", 1)):
        for command in commands:  # the same equations with fewer inputs, to compile
            rebuild(scratch, *command, "build", name, "--set", "inputs.u.levels=3", "--set", "states.phi.start=0")
        found = [[rebuild(scratch, *command, "build", name) for command in commands] for _ in range(turns)]
        ours, *theirs = (median(list(each)) for each in zip(*found, strict=True))
        beside = "".join(f"; baseline {other}, so {ours.seconds / other.seconds:.2f} of its time" for other in theirs)
        print(f"  {Path(name).stem:19}{ours}{beside}")
