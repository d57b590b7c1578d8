"""The tables of one problem, and their file."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lazyloop_controller.storage.container import Arrays, read_container, write_container
from lazyloop_shared.basics.arrays import Flags, Floats, Ints
from lazyloop_shared.basics.errors import InputError, blame
from lazyloop_shared.policies.registry import SOLVED, chosen_policies, table_name
from lazyloop_shared.problem.loader import make_problem
from lazyloop_shared.problem.model import Problem

NO_INPUT = -1  # the cell is not stabilizable
KEEP = -2  # the loop has arrived


class PolicyTable(NamedTuple):
    """Beside the inputs, each array has one entry per cell, for a plant that holds its start input."""

    inputs: Ints  # cells x 1, or cells x held inputs
    value: Floats
    worst_changes: Ints
    worst_cost: Floats


class Moves(NamedTuple):
    first: Ints  # pair p can end in cells[first[p] : first[p + 1]]
    cells: Ints


@dataclass(frozen=True, eq=False)
class Tables:
    """The ordinary, heuristic and lazy tables of a problem. The quiet policy uses the lazy one."""

    problem: Problem
    transitions: int
    policies: Mapping[str, PolicyTable] = field(repr=False)
    moves: Moves = field(repr=False)

    def table(self, policy: str) -> PolicyTable:
        return self.policies[table_name(chosen_policies(policy)[0])]

    @property
    def stabilizable(self) -> Flags:
        """For each cell, whether the goal can be met from it."""
        return np.isfinite(self.policies["ordinary"].value)

    def lookup(
        self, policy: str, state: Sequence[float], held: Sequence[float] | float | None = None
    ) -> tuple[float, ...] | None:
        """The input to apply at `state` while `held` (by default the start input) acts; None if there is none."""
        problem, inputs = self.problem, self.table(policy).inputs
        held_index = problem.start_input if held is None else problem.input_index(held)
        entry = int(inputs[problem.cell_of(state), held_index % inputs.shape[1]])
        return None if entry == NO_INPUT else problem.input_values[held_index if entry == KEEP else entry]

    def summary(self) -> dict[str, Any]:
        """What `lazyloop build --json` prints."""
        problem = self.problem
        start = problem.cell_of(problem.start)

        def at_start(array: str) -> dict[str, float | None]:
            found = {name: getattr(table, array)[start].item() for name, table in self.policies.items()}
            return {name: value if 0 <= value < math.inf else None for name, value in found.items()}

        return {
            "problem": problem.name,
            "fingerprint": problem.fingerprint,
            "goal": problem.spec.goal,
            "method": problem.spec.synthesis.method,
            "weight": problem.spec.synthesis.weight,
            "cells": problem.grid.size,
            "inputs": len(problem.input_values),
            "transitions": self.transitions,
            "stabilizable": int(self.stabilizable.sum()),
            "start_stabilizable": bool(self.stabilizable[start]),
            "start_value": at_start("value"),
            "worst_changes": at_start("worst_changes"),
            "worst_cost": at_start("worst_cost"),
        }

    def packed(self) -> tuple[dict[str, Any], Arrays]:
        parts: dict[str, PolicyTable | Moves] = {**self.policies, "moves": self.moves}
        arrays = {f"{name}.{key}": array for name, part in parts.items() for key, array in part._asdict().items()}
        return {"problem": self.problem.document, "transitions": self.transitions}, arrays

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table file, atomically."""
        write_container(Path(path), *self.packed())


def load_tables(path: Path) -> Tables:
    with blame(path):
        content, arrays = read_container(path)
        if not isinstance(content.get("problem"), dict):
            raise InputError("it carries no problem, so it is not a table file.")
        return unpack_tables(make_problem(content["problem"]), content, arrays)


def unpack_tables(problem: Problem, content: Mapping[str, Any], arrays: Arrays) -> Tables:
    try:
        policies = {name: PolicyTable(*(arrays[f"{name}.{key}"] for key in PolicyTable._fields)) for name in SOLVED}
        tables = Tables(problem, content["transitions"], policies, Moves(arrays["moves.first"], arrays["moves.cells"]))
    except KeyError as error:
        raise InputError(f"the table file lacks {error}.") from None
    if not _fits_its_problem(tables):
        raise InputError("the tables do not fit the problem that the file carries. Build it again.")
    return tables


def _fits_its_problem(tables: Tables) -> bool:
    """Kernels index by these arrays unchecked, so a good checksum is not enough."""
    cells, inputs = tables.problem.grid.size, len(tables.problem.input_values)

    def within(array: Ints, low: int, high: int) -> bool:
        return array.dtype.kind == "i" and (array.size == 0 or bool(low <= array.min() and array.max() < high))

    first, successors = tables.moves
    return (
        type(tables.transitions) is int
        and all(
            table.inputs.shape in ((cells, inputs), (cells, inputs if name == "lazy" else 1))
            and within(table.inputs, KEEP, inputs)
            and [(array.shape, array.dtype.kind) for array in table[1:]] == [((cells,), kind) for kind in "fif"]
            for name, table in tables.policies.items()
        )
        and (first.shape, successors.ndim) == ((cells * inputs + 1,), 1)
        and within(first, 0, len(successors) + 1)
        and bool((first[:-1] <= first[1:]).all())
        and within(successors, 0, cells)
    )
