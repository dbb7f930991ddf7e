"""Results under dotted names, as sums over the groups and as the same by group."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.model.groups import Groups
from mckendrick.model.model import Model
from mckendrick.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

Variables = dict[str, tuple[tuple[str, ...], Array]]  # each with its dimensions

BY_GROUP = "_by_group"
ANY = "any"  # the group of those whom a dimension does not divide
_NAMED = ("compartment", "aged_compartment", "timed_compartment", "joint_compartment", "flow")


def folded(model: Model, numbers: Mapping[str, Any]) -> dict[str, Any]:
    """With `totals` and `flows` summed over the groups, unless the sum is there already, and with
    the parts of those and of `values` under `by_group`."""
    groups, found = Groups(model.groups), {**numbers, "by_group": {}}
    for kind in ("totals", "values", "flows") if model.groups else ():
        whole, parts = found[kind], found["by_group"][kind] = dict[str, Any](), dict[str, Any]()
        for key, value in numbers[kind].items():
            name, place = groups.parted(key)
            if not place or (kind != "values" and name not in numbers[kind]):
                whole[name] = whole.get(name, 0.0) + value
            if place:
                *path, last = name, *place.values()
                table = parts
                for word in path:
                    table = table.setdefault(word, {})
                table[last] = value
    return found


class _Along:
    """How the dotted names along one dimension fall into sums, and into groups."""

    def __init__(
        self, keys: Sequence[str], groups: Groups, labels: Mapping[str, list[str]]
    ) -> None:
        parted = [groups.parted(key) for key in keys]
        self.is_split = np.array([bool(place) for _, place in parted])
        self.names = list(dict.fromkeys(name for name, _ in parted))
        self.split_names = list(dict.fromkeys(name for name, place in parted if place))
        rows = np.array([self.names.index(name) for name, _ in parted])
        self._order = np.argsort(rows, kind="stable")
        self._firsts = np.searchsorted(rows[self._order], np.arange(len(self.names)))
        self._sizes = tuple(map(len, labels.values()))
        self._owners = [name for name, place in parted if place]
        self._cells = [
            np.array([own.index(place.get(dimension, ANY)) for _, place in parted if place], int)
            for dimension, own in labels.items()
        ]

    def summed(self, array: Array, axis: int) -> Array:
        return np.add.reduceat(array.take(self._order, axis), self._firsts, axis)

    def spread(self, array: Array, axis: int, names: list[str]) -> Array:
        """With a dimension for each of the model's; NaN for a name that no group divides."""
        before, after = (slice(None),) * axis, array.shape[axis + 1 :]
        found: Any = np.zeros((*array.shape[:axis], len(names), *self._sizes, *after))
        rows = {name: k for k, name in enumerate(names)}
        found[*before, [rows[x] for x in rows.keys() - {*self.split_names}]] = np.nan
        cells = [rows[name] for name in self._owners], *self._cells
        found[*before, *cells] = array.compress(self.is_split, axis)
        return found


class Grouping:
    """For variables whose dimensions have these dotted names. `coordinates` replace those."""

    def __init__(self, model: Model, named: Mapping[str, Sequence[str]]) -> None:
        groups = Groups(model.groups)
        keys = {x: list(map(str, named[x])) for x in (*_NAMED, "value") if len(named.get(x, ()))}
        keys = keys if model.groups else {}
        places = [groups.parted(key)[1] for own in keys.values() for key in own]
        self._labels = {
            name: [*x, ANY] if any(place and name not in place for place in places) else list(x)
            for name, x in model.groups.items()
        }
        self._along = {x: _Along(own, groups, self._labels) for x, own in keys.items()}
        self.coordinates: dict[str, Any] = {x: own.names for x, own in self._along.items()}
        if values := self._along.get("value"):
            self.coordinates["value"] = np.array(keys["value"])[~values.is_split]
            self.coordinates |= {"grouped_value": values.split_names} if values.split_names else {}
        if any(own.split_names for own in self._along.values()):
            self.coordinates |= self._labels

    def _parted(self, key: str, variables: Variables, means: Mapping[str, str]) -> Variables:
        dims, array = variables[key]
        name, error = key.removesuffix("_error"), "_error" * key.endswith("_error")
        dimension = next(x for x in self._along if x in dims)
        along, axis = self._along[dimension], dims.index(dimension)
        names = along.names
        if dimension == "value":
            whole = array.compress(~along.is_split, axis)
            dimension, names = "grouped_value", along.split_names
        elif name in means:
            weights = variables[means[name]][1] + 1e-300
            whole = along.summed(array * weights, axis) / along.summed(weights, axis)
        else:
            whole = along.summed(array, axis)
        found = {key: (dims, whole)}
        if along.split_names:
            spread_dims = (*dims[:axis], dimension, *self._labels, *dims[axis + 1 :])
            found[name + BY_GROUP + error] = spread_dims, along.spread(array, axis, names)
        return found

    def __call__(self, variables: Variables, means: Mapping[str, str] = {}) -> Variables:
        """Each variable summed over the groups, and beside it the same with their dimensions.

        A variable in `means` is averaged instead, with the weights of another of its shape.
        """
        found = {key: x for key, x in variables.items() if self._along.keys().isdisjoint(x[0])}
        for key in [key for key in variables if key not in found]:
            found |= self._parted(key, variables, means)
        return found


def by_group(model: Model, data: "xr.Dataset", means: Mapping[str, str] = {}) -> "xr.Dataset":
    """`Grouping`, for a dataset."""
    if not model.groups:
        return data
    import xarray as xr

    grouping = Grouping(model, {str(x): list(data[x].to_numpy()) for x in data.dims})
    variables = {str(key): (tuple(map(str, x.dims)), x.to_numpy()) for key, x in data.items()}
    coordinates = {name: x.variable for name, x in data.coords.items()} | grouping.coordinates
    return xr.Dataset(grouping(variables, means), coordinates, data.attrs)
