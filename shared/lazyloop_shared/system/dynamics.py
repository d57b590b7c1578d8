"""The plant's equations, and one integration step of them as an expression tree."""

from dataclasses import dataclass
from functools import cached_property

from lazyloop_shared.expressions.tree import Expr, substitute, variable, variables_of

COST = variable("cost")


def numbered(prefix: str, count: int) -> tuple[Expr, ...]:
    """Variables carry generated names, so that no name from a file reaches generated code."""
    return tuple(variable(f"{prefix}{i}") for i in range(count))


@dataclass(frozen=True)
class Dynamics:
    states: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    disturbances: tuple[Expr, ...]
    laws: tuple[Expr, ...]  # the rates, or the next states of a discrete-time plant
    cost_rate: Expr
    discrete: bool
    period: float
    substeps: int

    @cached_property
    def substep(self) -> dict[Expr, Expr]:
        """The states and COST after one of a sample's `substeps`."""
        if self.discrete:
            after = [*self.laws, COST + self.period * self.cost_rate]
            return dict(zip((*self.states, COST), after, strict=True))
        h = self.period / self.substeps
        k1 = [*self.laws, self.cost_rate]

        def slopes(along: list[Expr], distance: float) -> list[Expr]:
            return substitute(k1, {x: x + distance * k for x, k in zip(self.states, along, strict=False)})

        k2 = slopes(k1, h / 2)
        k3 = slopes(k2, h / 2)
        k4 = slopes(k3, h)
        stages = zip((*self.states, COST), k1, k2, k3, k4, strict=True)
        return {x: x + h / 6 * (a + d + 2 * (b + c)) for x, a, b, c, d in stages}

    @cached_property
    def shift_invariant(self) -> tuple[bool, ...]:
        """For each axis, whether shifting a start along it shifts its whole trajectory, at equal cost."""
        used = variables_of([*self.laws, self.cost_rate])
        return tuple(not self.discrete and state not in used for state in self.states)
