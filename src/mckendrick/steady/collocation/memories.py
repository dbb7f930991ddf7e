"""The operators by which a field of age reads another at earlier ages."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.chains import Memory
from mckendrick.numerics.panels import finite_part
from mckendrick.steady.collocation.lifelines import Lifelines

# Tuned: the entries of a delay as its readers see it, beyond which the sparse form is cheaper.
_MOST_FOLDED = 4e6


class Delay:
    """The operator from a field f to the integral of values * exp(-z tau) * f(a - tau)."""

    def __init__(self, lines: Lifelines, values: Array) -> None:
        self.lines = lines
        self.finite = bool(np.isfinite(values).all())
        self.weighted = finite_part(values) * lines.weights

    @property
    def nbytes(self) -> int:
        """With the blocks and the matrix that it may come to hold."""
        return self.weighted.nbytes * (1 + self.lines.rule.order) + 8 * self.lines.ages.size**2

    def _matrix(self, z: Array) -> Array:
        lines, ages, weighted = self.lines, self.lines.ages, self.weighted
        if z.any():
            decay = lines.stays.exponential(z).reshape(-1, ages.order, 1)[lines.stay_panel]
            weighted = weighted * (lines.stay_basis @ decay)[..., 0]
        matrix = lines.gathered(np.einsum("nq,nqj->nj", weighted, lines.age_basis))
        return matrix.T * ages.weights / ages.weights[:, None] if lines.onward else matrix

    @cached_property
    def steady(self) -> Array:
        return self._matrix(np.zeros(1))

    def matrix(self, z: Array) -> Array:
        return self._matrix(z) if z.any() else self.steady

    @cached_property
    def _blocks(self) -> Array:
        """Each piece as a bilinear form, in f on its age panel and exp(-z tau) on its own."""
        lines = self.lines
        return (lines.age_basis * self.weighted[:, :, None]).transpose(0, 2, 1) @ lines.stay_basis

    def seen_by(self, rows: Array) -> Callable[[Array], Array] | None:
        from scipy.sparse import csr_array

        ages, stays, p = self.lines.ages, self.lines.stays, self.lines.rule.order
        if len(rows) * ages.size * stays.size > _MOST_FOLDED:
            return None
        order, starts = self.lines.cells
        count, pieces = len(rows), len(order)
        # One sparse row for each reader and pair of panels gathers that pair's pieces.
        bounds = np.append(starts[:-1] + pieces * np.arange(count)[:, None], count * pieces)
        entries = rows[:, self.lines.row[order]].ravel(), np.tile(order, count), bounds
        gather = csr_array(entries, shape=(len(bounds) - 1, pieces))
        form = (gather @ self._blocks.reshape(pieces, -1)).reshape(-1, stays.panels, p, p)
        flat = form.swapaxes(1, 2).reshape(-1, stays.size).T

        def seen(z: Array) -> Array:
            decay = stays.exponential(z).T
            product = np.empty((len(z), flat.shape[1]), dtype=z.dtype)
            parts = np.concatenate([decay.real, decay.imag]) @ flat
            product.real = parts[: len(z)]
            if np.iscomplexobj(z):
                product.imag = parts[len(z) :]
            return product.reshape(len(z), len(rows), ages.size)

        return seen

    @cached_property
    def _tensors(self) -> list[Any]:
        """For each panel, the map from exp(-z tau) at the duration nodes to that panel's rows."""
        from scipy.sparse import csr_array

        lines, p = self.lines, self.lines.rule.order
        blocks = self._blocks
        bounds = np.searchsorted(lines.row, p * np.arange(lines.ages.panels + 1))
        node, tensors = np.arange(p), []
        for k, first in enumerate(lines.first_panel):
            part, width = slice(bounds[k], bounds[k + 1]), (k + 1 - first) * p
            row = (lines.row[part] % p) * width + (lines.age_panel[part] - first) * p
            column = lines.stay_panel[part] * p
            at = np.broadcast_arrays(
                row[:, None, None] + node[:, None], column[:, None, None] + node
            )
            entries = (blocks[part].ravel(), (at[0].ravel(), at[1].ravel()))
            tensors.append(csr_array(entries, shape=(p * width, lines.stays.size)))
        return tensors

    def panels(self, z: Array) -> Iterator[Array]:
        p = self.lines.rule.order
        if len(z) == 1:
            matrix = self.matrix(z)
            for k, first in enumerate(self.lines.first_panel):
                yield matrix[None, k * p : (k + 1) * p, first * p : (k + 1) * p]
            return
        decay = np.ascontiguousarray(self.lines.stays.exponential(z), dtype=z.dtype).view(float)
        for tensor in self._tensors:
            rows = np.ascontiguousarray(tensor @ decay).view(z.dtype)
            yield np.ascontiguousarray(rows.T).reshape(len(z), p, -1)


class Steady:
    """A lower block-triangular matrix, as a memory that holds at z = 0 only."""

    def __init__(self, matrix: Array, order: int) -> None:
        self._matrix, self.order = matrix, order

    def panels(self, z: Array) -> Iterator[Array]:
        for end in range(self.order, len(self._matrix) + 1, self.order):
            yield self.matrix(z)[None, end - self.order : end, :end]

    def matrix(self, z: Array) -> Array:
        assert not z.any()
        return self._matrix

    def seen_by(self, rows: Array) -> None:
        return None


class Deferred:
    """A memory that is costly to build, and that an invasion never needs."""

    def __init__(self, build: Callable[[], Memory]) -> None:
        self.build = cache(build)

    def panels(self, z: Array) -> Iterable[Array]:
        return self.build().panels(z)

    def matrix(self, z: Array) -> Array | None:
        return self.build().matrix(z)

    def seen_by(self, rows: Array) -> Callable[[Array], Array] | None:
        return self.build().seen_by(rows)
