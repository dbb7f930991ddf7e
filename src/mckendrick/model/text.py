"""A model as the text of its file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mckendrick.errors import InputError
from mckendrick.model import parts
from mckendrick.model.groups import nested

if TYPE_CHECKING:
    from mckendrick.model.model import Model


def parameters_text(parameters: Mapping[str, float]) -> str:
    """As a TOML writer gives it, but faster: every result carries this text."""
    tables: dict[str, list[str]] = {}
    for name, value in parameters.items():
        table, _, key = f"parameters.{name}".rpartition(".")
        tables.setdefault(table, []).append(f"{_key(key)} = {value!r}\n")
    headed = (
        f"[{'.'.join(map(_key, table.split('.')))}]\n{''.join(tables[table])}"
        for table in sorted(tables, key=lambda table: table != "parameters")
    )
    return "\n".join(headed)


def _key(name: str) -> str:
    return name if name.isascii() else f'"{name}"'


def fixed_text(model: "Model", folder: Path) -> tuple[str, str]:
    """What stands before [parameters] and after it, with paths relative to a folder."""
    import tomli_w

    head: dict[str, Any] = {
        "format": parts.FORMAT,
        "name": model.name,
        "time_unit": model.time_unit,
        "start_date": model.start_date,
        "age": model.age and {"min": model.age[0], "max": model.age[1]},
        "groups": dict(model.groups),
    }
    tables = {name: parts.as_keys(table) for name, table in model.tables.items()}
    data = {name: parts.as_keys(part) for name, part in model.data.items()}
    for table in (*tables.values(), *data.values()):
        if "file" in table and folder != model._origin.folder:
            file = (model._origin.folder / table["file"]).resolve()
            table["file"] = Path(os.path.relpath(file, folder.resolve())).as_posix()
    tail = {
        "tables": tables,
        "fit": nested(model.fit),
        "compartments": {name: parts.as_keys(part) for name, part in model.compartments.items()},
        "definitions": nested(model.definitions),
        "mixing": {name: parts.as_keys(part) for name, part in model.mixing.items()},
        "initial": nested(model.initial),
        "scenarios": {name: nested(values) for name, values in model.scenarios.items()},
    }
    try:
        first, *blocks = (
            tomli_w.dumps({k: x for k, x in own.items() if x}) for own in (head, tail)
        )
        for key in ("flows", "changes"):
            for part in getattr(model, key):
                lines = (_line(name, value) for name, value in parts.as_keys(part).items())
                blocks.append(f"[[{key}]]\n{''.join(lines)}")
        blocks += [tomli_w.dumps({"data": data})] if data else []
    except TypeError:
        raise InputError(
            "a model with Python functions cannot be written as TOML",
            "Give those rates as expressions in quotes.",
        ) from None
    return first, "\n".join(blocks)


def _line(name: str, value: Any) -> str:
    """A key of a flow or a change, where a table must stand inline."""
    import tomli_w

    if not isinstance(value, Mapping):
        return tomli_w.dumps({name: value})
    return f"{name} = {{ {', '.join(_line(*item).strip() for item in value.items())} }}\n"
