"""A layout at one polynomial order, with what can be computed once for it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from mckendrick.analysis.layout import AGE, Layout
from mckendrick.model.graph import OUTLETS, TAU, A, Node, T
from mckendrick.model.landmarks import moment_of
from mckendrick.model.operators import kernel_matrix
from mckendrick.numerics.arrays import Array
from mckendrick.numerics.panels import Mesh

# Every result is computed at both orders on one layout; their difference is its error estimate.
COARSE, FINE = 8, 12

_MOST_GRIDS, _MOST_KEPT = 10, 200

Value = TypeVar("Value")


class Grid:
    def __init__(self, layout: Layout, order: int) -> None:
        self.layout = layout
        self.order = order
        self.meshes = {axis: Mesh(edges, order) for axis, edges in layout.edges.items()}
        self.forget()

    def forget(self) -> None:
        self.fixed: dict[str | None, dict[Node, Any]] = {None: {T: np.float64(0)}}
        for axis, mesh in self.meshes.items():
            self.fixed[axis] = {A if axis == AGE else TAU: mesh.nodes, **self.fixed[None]}
            self.fixed[axis][OUTLETS] = lambda pulse, mesh=mesh: mesh.outlet_at(moment_of(pulse)[1])
        self._kept: dict[Hashable, Any] = {}

    def keep(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        value = self._kept[key] = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > _MOST_KEPT:  # the least recent belongs to other parameter values
            del self._kept[next(iter(self._kept))]
        return value

    def size(self, axis: str | None) -> int:
        return 1 if axis is None else self.meshes[axis].size

    def kernel(self, core: Node) -> Array:
        return self.keep(("kernel", core), lambda: kernel_matrix(core, self.meshes[AGE]))


def grid_for(layout: Layout, order: int) -> Grid:
    """The layout's grid: a recent one with the same edges, if the layout has a store."""
    if (store := layout.store) is None:
        return Grid(layout, order)
    key = order, *((axis, x.tobytes(), layout.ends[axis]) for axis, x in layout.edges.items())
    grid = store[key] = store.pop(key, None) or Grid(layout, order)
    if len(store) > _MOST_GRIDS:
        store.pop(next(iter(store))).forget()
    return grid
