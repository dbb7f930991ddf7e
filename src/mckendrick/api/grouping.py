"""Results under dotted names, as sums over the groups and as the same by group."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.model.groups import Groups
from mckendrick.model.model import Model

if TYPE_CHECKING:
    import xarray as xr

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


def _spread(
    array: "xr.DataArray", along: str, groups: Groups, labels: Mapping[str, list[str]]
) -> "xr.DataArray":
    """With a dimension for each of the model's; NaN for a name that no group divides."""
    import xarray as xr

    parted = [groups.parted(str(key)) for key in array[along].to_numpy()]
    names, rest = (
        list(dict.fromkeys(name for name, _ in parted)),
        [x for x in array.dims if x != along],
    )
    values = array.transpose(along, *rest).to_numpy()
    found = np.full((len(names), *map(len, labels.values()), *values.shape[1:]), np.nan)
    found[[names.index(name) for name, place in parted if place]] = 0.0
    for (name, place), row in zip(parted, values, strict=True):
        if place:
            found[names.index(name), *(x.index(place.get(n, ANY)) for n, x in labels.items())] += (
                row
            )
    at = array.dims.index(along)
    spread = xr.DataArray(found, {along: names, **labels}, (along, *labels, *rest))
    return spread.transpose(*array.dims[: at + 1], *labels, *array.dims[at + 1 :])


def by_group(model: Model, data: "xr.Dataset", means: Mapping[str, str] = {}) -> "xr.Dataset":
    """Each variable summed over the groups, and beside it the same with their dimensions.

    A variable in `means` is averaged instead, with the weights of another.
    """
    if not model.groups:
        return data
    groups = Groups(model.groups)
    places = [
        groups.parted(str(key))[1]
        for x in (*_NAMED, "value")
        if x in data.dims
        for key in data[x].to_numpy()
    ]
    labels = {
        name: [*x, ANY] if any(place and name not in place for place in places) else list(x)
        for name, x in model.groups.items()
    }

    def summed(array: "xr.DataArray", along: str) -> "xr.DataArray":
        names = [groups.parted(str(key))[0] for key in array[along].to_numpy()]
        parts = array.assign_coords({along: names}).groupby(along).sum(skipna=False)
        return parts.sel({along: list(dict.fromkeys(names))})

    found = data.drop_dims([x for x in (*_NAMED, "value") if data.sizes.get(x)])
    for key, array in data.data_vars.items():
        name, error = str(key).removesuffix("_error"), "_error" * str(key).endswith("_error")
        along = next((x for x in (*_NAMED, "value") if x in array.dims and data.sizes[x]), None)
        if along is None:
            continue
        split = np.array([bool(groups.parted(str(x))[1]) for x in array[along].to_numpy()])
        if along == "value":
            found[key] = array.isel(value=~split)
            array, along = array.isel(value=split).rename(value="grouped_value"), "grouped_value"
        elif name in means:
            weights = data[means[name]] + 1e-300
            found[key] = summed(array * weights, along) / summed(weights, along)
        else:
            found[key] = summed(array, along)
        if split.any():
            found[name + BY_GROUP + error] = _spread(array, along, groups, labels)
    return found
