"""`python one_build.py fast|scalar PRESET [KEY=VALUE...]` builds all tables, and prints the sample steps taken."""

import sys

import lazyloop
from lazyloop_controller.abstraction.chunks import explore
from lazyloop_controller.abstraction.explorer import Explorer, Job, Part
from lazyloop_controller.building.build import build_tables

steps: list[int] = []


class CountingExplorer(Explorer):
    def part(self, job: Job) -> Part:
        part = super().part(job)
        steps.append(part.steps)
        return part


path, preset, *changes = sys.argv[1:]
problem = lazyloop.load(preset, set=dict(change.split("=") for change in changes))
build_tables(problem, make_graph=lambda _, progress: explore(CountingExplorer(problem, path == "fast"), progress))
print(sum(steps))
