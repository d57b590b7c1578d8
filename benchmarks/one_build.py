"""`python one_build.py fast|scalar PRESET [KEY=VALUE...]` builds all tables, and prints the sample steps taken."""

import sys

import lazyloop
from lazyloop_controller.abstraction.chunks import Chunk, Explorer, explore
from lazyloop_controller.building.build import build_tables
from lazyloop_shared.basics.arrays import Ints

steps: list[int] = []


class CountingExplorer(Explorer):
    def chunk(self, cells: Ints) -> Chunk:
        chunk = super().chunk(cells)
        steps.append(chunk.steps)
        return chunk


path, preset, *changes = sys.argv[1:]
problem = lazyloop.load(preset, set=dict(change.split("=") for change in changes))
build_tables(problem, make_graph=lambda p, progress: explore(CountingExplorer(p, path == "fast"), progress))
print(sum(steps))
