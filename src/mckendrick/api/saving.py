"""Datasets to CSV and NetCDF files."""

import os
from itertools import product
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mckendrick.api.bands import RESULT_FORMAT
from mckendrick.data.files import replacing
from mckendrick.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_IN_CSV = (
    *("totals", "values", "flows", "age_bands", "entered", "left", "cumulative", "r"),
    *(f"{name}_by_group" for name in ("totals", "values", "flows", "age_bands", "cumulative")),
    *(name + suffix for name in ("births", "population") for suffix in ("", "_asymptote")),
)


def check_target(path: Path) -> None:
    """Refuse a path that `save` could not write, before any long run."""
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"cannot tell the format of {path}", "End the name in .csv or .nc.")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}", "Create it, or choose another.")


def _columns(name: str, series: "xr.DataArray", leading: int) -> dict[str, Any]:
    """One for each combination of labels on all but the `leading` dimensions."""
    import pandas as pd

    rows, found = series.to_numpy().reshape(prod(series.shape[:leading]), -1), {}
    labels = product(*(series[dimension].to_numpy() for dimension in series.dims[leading:]))
    for label, values in zip(labels, rows.T, strict=True):
        words = [x if isinstance(x, str) else f"{x:.12g}" for x in label]
        if "_by_group" not in name or not pd.isna(values).all():
            found[".".join([name, *words])] = values
    return found


def _table(result: "xr.Dataset") -> "pd.DataFrame":
    """A row for each time and a column for each series, such as totals.S or age_bands.S.5."""
    import pandas as pd

    if not {"totals", "r", "births"} & set(result) or "t" not in result.dims:
        raise InputError("only a simulation or a sweep can be saved as CSV", "End the name in .nc.")
    columns = {"t": result["t"].to_numpy()}
    for name in (*_IN_CSV, *(f"{name}_error" for name in _IN_CSV)):
        if name in result and result[name].size:
            columns |= _columns(name, result[name].transpose("t", ...), 1)
    return pd.DataFrame({**columns, "format": result.attrs.get("format", RESULT_FORMAT)})


def _as_text(cell: object) -> object:
    """So that no spreadsheet runs a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def _sweep_table(result: "xr.Dataset") -> "pd.DataFrame":
    """A row for each point, and for each time if it has times. The first row holds the model."""
    import pandas as pd

    rows = [*result["failure"].dims, *["t"] * ("t" in result.dims)]
    blank = result["failure"].broadcast_like(result[rows[-1]]).transpose(*rows)
    columns = {
        str(x): result[x].broadcast_like(blank).transpose(*rows).to_numpy().ravel() for x in rows
    }
    for name in sorted(result.data_vars, key=lambda name: name != "parameters"):
        if rows[0] in result[name].dims:
            series = result[name].broadcast_like(blank).transpose(*rows, ...)
            columns |= _columns(str(name), series, len(rows))
    model = [result.attrs["model"], *[""] * (blank.size - 1)]
    return pd.DataFrame({**columns, "format": result.attrs["format"], "model": model})


def save(result: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """Write a dataset, whole or not at all.

    A name that ends in .nc gives NetCDF with everything, which `xarray.load_dataset` reads back.
    One that ends in .csv gives a simulation's time series (no profiles), or a sweep's points.
    """
    target = Path(path)
    check_target(target)
    if not hasattr(result, "data_vars"):
        raise InputError("only a dataset can be saved", "Pass the result of simulate or profiles.")
    with replacing(target) as scratch:
        if target.suffix.lower() == ".csv":
            table = _sweep_table(result) if "failure" in result else _table(result)
            words = table.select_dtypes(exclude="number").columns
            table[words] = table[words].map(_as_text)
            table.rename(columns=_as_text).to_csv(scratch, index=False)
        else:  # classic NetCDF has no empty dimensions, and only ASCII names
            data = result.drop_dims([name for name, size in result.sizes.items() if not size])
            names = (x for x in map(str, {*data.variables, *data.dims}) if not x.isascii())
            plain = {
                x: x.encode("ascii", "backslashreplace").decode().replace("\\", "_") for x in names
            }
            data.rename(plain).to_netcdf(scratch, engine="scipy")
