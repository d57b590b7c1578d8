"""A table as the controller consults it, and the rule that says which kind of answer a report gets."""

from typing import NamedTuple

from lazyloop_shared.basics.arrays import Ints

NO_INPUT = -1  # the cell is not stabilizable
KEEP = -2  # the loop has arrived
SILENCE, COMMAND, HALT = range(3)


class Moves(NamedTuple):
    """For each pair (cell, input) that the lazy table uses, the cells in which the next event can be.

    They are offsets from the cell, so that cells which move alike share a row, and pairs a list.
    """

    rows: Ints  # for each cell
    lists: Ints  # rows x inputs
    first: Ints  # list n is offsets[first[n] : first[n + 1]]
    offsets: Ints


class Lookup(NamedTuple):
    axes: int
    shape: Ints
    cells: int
    inputs: int
    layers: int  # entries per cell: 1, or one per held input
    entries: Ints
    radii: Ints  # beside the entries, if the table chooses them
    moves: Moves


class Question(NamedTuple):
    """A report, and the input that the table has for it."""

    cell: int
    held: int
    input: int
    room: int  # bytes, for the attachment
    ahead: int


def place_of(layers: int, cell: int, held: int) -> int:
    return cell * layers + (held if layers > 1 else 0)


def move_span(table: Lookup, cell: int, input_index: int) -> tuple[int, int]:
    """The range of `at` for `moved_to`."""
    number = table.moves.lists[table.moves.rows[cell] * table.inputs + input_index]
    return table.moves.first[number], table.moves.first[number + 1]


def moved_to(table: Lookup, cell: int, at: int) -> int:
    reached: int = cell + table.moves.offsets[at]
    return reached


def kind_of_answer(version: int, entry: int, held: int, attached: int) -> int:
    """In version 1 silence means "keep". In version 2 it means loss, so there is always a command."""
    if entry == NO_INPUT:
        return HALT
    return COMMAND if version > 1 or (entry != KEEP and (attached > 0 or entry != held)) else SILENCE
