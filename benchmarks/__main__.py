"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all of them, on an empty cache."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from benchmarks import building, serving

BENCHMARKS = {
    "build": building.builds,
    "scaling": building.scaling,
    "evaluate": building.evaluations,
    "certified": building.certified,
    "latency": serving.latency,
    "far": serving.far,
    "throughput": serving.throughput,
    "memory": serving.memory,
    "fleet": serving.fleet,
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"no such benchmark: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
with tempfile.TemporaryDirectory() as scratch:
    os.environ["LAZYLOOP_CACHE"] = str(Path(scratch) / "cache")
    # Always in this order: a child's peak memory starts at ours, which the serving benchmarks raise.
    for name in [name for name in BENCHMARKS if name in (sys.argv[1:] or BENCHMARKS)]:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        BENCHMARKS[name](Path(scratch))
