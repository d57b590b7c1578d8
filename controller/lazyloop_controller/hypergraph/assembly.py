"""One hypergraph from parts, with equal lists, shapes and rows merged."""

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph
from lazyloop_controller.hypergraph.pool import Pool
from lazyloop_shared.basics.arrays import Floats, Ints

# A shape is pooled as the four 32-bit words of this record.
_SHAPE = np.dtype([("status", np.int32), ("list", np.int32), ("cost", np.float64)])


class Assembly:
    def __init__(self, cells: int, inputs: int, rungs: int, helds: int) -> None:
        self._sizes = cells, inputs, rungs, helds
        self._edges_per_cell = inputs * rungs * helds
        self._lists, self._shapes, self._rows = Pool(), Pool(), Pool()
        self.rows = np.zeros(cells, np.int32)

    def add_shapes(self, status: Ints, cost: Floats, lists: Ints) -> Ints:
        records = np.empty(len(status), _SHAPE)
        records["status"], records["list"], records["cost"] = status, lists, cost
        return self._shapes.add_rows(records.view(np.int32).reshape(-1, 4))

    def add_lists(self, first: Ints, offsets: Ints) -> Ints:
        return self._lists.add(first, offsets)

    def add_rows(self, shapes: Ints) -> Ints:
        return self._rows.add_rows(shapes.reshape(-1, self._edges_per_cell))

    def shapes_for(self, part: Hypergraph) -> Ints:
        """The number here of each of the part's shapes."""
        lists = self.add_lists(part.first, part.offsets)
        return self.add_shapes(part.shape_status, part.shape_cost, lists[part.shape_list])

    def add(self, cells: Ints | slice, part: Hypergraph) -> None:
        """`part` has the edges of these cells."""
        self.rows[cells] = self.add_rows(self.shapes_for(part)[part.shapes])[part.rows]

    def graph(self) -> Hypergraph:
        shapes = self._shapes.items.view(_SHAPE)
        return Hypergraph(
            *self._sizes,
            self.rows,
            self._rows.items.reshape(-1, self._edges_per_cell),
            shapes["status"].astype(np.int8),
            shapes["cost"].copy(),
            shapes["list"].copy(),
            self._lists.first,
            self._lists.items,
        )


def from_edges(
    cells: Ints, sizes: tuple[int, int, int], status: Ints, cost: Floats, counts: Ints, ends: Ints
) -> Hypergraph:
    """The part for some cells, from all their edges in order, each with `counts` of the successors in `ends`.

    `sizes` are the inputs, rungs and helds.
    """
    assembly = Assembly(len(cells), *sizes)
    first = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=first[1:])
    origins = np.repeat(cells.astype(np.int32), np.diff(first[:: len(counts) // len(cells)]))
    lists = assembly.add_lists(first, ends[: first[-1]] - origins)
    assembly.rows[:] = assembly.add_rows(assembly.add_shapes(status, cost, lists))
    return assembly.graph()
