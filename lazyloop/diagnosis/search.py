"""Remedies built for real, within a budget, and a log of how each of them ended."""

import functools
from collections.abc import Iterator, Sequence

from lazyloop.diagnosis.remedies import Changes, Remedy
from lazyloop.diagnosis.result import Finding, Fix
from lazyloop_controller.building.build import build_tables
from lazyloop_controller.building.estimate import estimate
from lazyloop_controller.tables.checked import fault_of
from lazyloop_controller.tables.table import Tables
from lazyloop_controller.tables.table_cache import cached_tables
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.basics.progress import Progress
from lazyloop_shared.checks.periodicity import periodicity_warnings
from lazyloop_shared.problem.loader import amend
from lazyloop_shared.problem.model import Problem

_MAX_TRIALS = 40


class Search:
    def __init__(self, problem: Problem, start: Sequence[float], seconds: float, progress: Progress) -> None:
        self.problem, self.start, self.seconds, self.progress = problem, start, seconds, progress
        self.left, self.trials = seconds, 0
        self.failed: list[Fix] = []
        self.failed_causes: set[str] = set()

    def first_fix(self, ranked: list[Finding], policy: str) -> tuple[list[Finding], Fix | None]:
        """The fix, and the findings whose remedies it is made of."""
        for causes, remedies in _attempts(ranked):
            failures = len(self.failed)
            if fix := self.attempt(remedies, policy):
                return causes, fix
            if len(self.failed) > failures and len(causes) == 1:
                self.failed_causes.add(causes[0].cause)
        return [], None

    def attempt(self, remedies: Sequence[Remedy], policy: str, as_it_is: bool = False) -> Fix | None:
        """None if the start stays lost, or the build would take too long. Changing nothing counts if `as_it_is`."""
        if self.left <= 0 or self.trials >= _MAX_TRIALS:
            return None
        self.progress("looking for the reason", self.trials / _MAX_TRIALS)
        try:
            changed, changes = functools.reduce(_applied, remedies, (self.problem, Changes()))
            if not (changes or as_it_is) or periodicity_warnings(changed) not in (
                (),
                periodicity_warnings(self.problem),
            ):
                return None
            # A cure that rests on the integrator's error is none.
            if fault := fault_of(changed, [policy]):
                if not fault.substeps:
                    return None
                changes["sampling.substeps"] = fault.substeps
                changed = amend(changed, {"sampling.substeps": fault.substeps})
            if any((changes, policy) == (failure.changes, failure.policy) for failure in self.failed):
                return None
            tables = self._built(changed, policy)
        except InputError:  # such as a rate that is not finite in a wider range
            return None
        if tables is None:
            return None
        outcome = Fix(changes, int(tables.stabilizable.sum()), changed.grid.size, policy)
        if tables.stabilizable[tables.worst_cell(self.start)]:
            return outcome
        self.failed.append(outcome)
        return None

    def renew(self) -> None:
        """Start on a new budget."""
        self.left, self.trials = self.seconds, 0

    def _built(self, problem: Problem, policy: str) -> Tables | None:
        """Its tables, or cheaper ones that lose the start too."""
        self.trials += 1
        if (known := cached_tables(problem)) and policy in known.policies:
            return known.only([policy])
        for stage, trial in enumerate(_trials(problem)):
            # A remedy that passed its quick trial is too promising to drop for want of time.
            if (needed := estimate(trial, policy).seconds) > (self.seconds if stage else self.left):
                return None
            self.left -= needed
            tables = build_tables(trial, policies=policy)
            if not tables.stabilizable[tables.worst_cell(self.start)]:
                break
        return tables


def _trials(problem: Problem) -> list[Problem]:
    """The corners of a cell are among its samples, so what fails from them alone fails with all, and sooner."""
    if problem.certified or problem.spec.synthesis.samples <= 2:
        return [problem]
    return [amend(problem, {"synthesis.samples": 2}), problem]


def _attempts(ranked: list[Finding]) -> Iterator[tuple[list[Finding], list[Remedy]]]:
    """Each cause by itself, mildest remedy first, and then together with the two likeliest before it."""
    for place, finding in enumerate(ranked):
        yield from (([finding], [remedy]) for remedy in finding.remedies)
        for earlier in ranked[: min(place, 2)]:
            for pair in zip(earlier.remedies[:2], finding.remedies, strict=False):
                yield [earlier, finding], list(pair)


def _applied(so_far: tuple[Problem, Changes], remedy: Remedy) -> tuple[Problem, Changes]:
    problem, changes = so_far
    further = remedy(problem)
    return amend(problem, further), changes | further
