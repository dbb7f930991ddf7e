"""A data table on its own, to see how it is read."""

from pathlib import Path

from mckendrick.data import tables
from mckendrick.model.parts import Origin, read_part


def read_table(table: tables.Table) -> tables.Schedule:
    """The `ages`, `values`, `summary` and `notes` of a table, in years, as a model would read it.

    A path is relative to the working folder. Raises InputError, with the choices, wherever the
    file could be read in more than one way.
    """
    return tables.read_table(read_part(tables.Table, table, Origin()), Path())
