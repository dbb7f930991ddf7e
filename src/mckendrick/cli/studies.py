"""The commands for tables, fits and sensitivities."""

from argparse import Namespace

import mckendrick as mk
from mckendrick.cli.commands import check_new_file, model_of, show
from mckendrick.present import documents

_TABLE_KEYS = ("kind", "file", "sheet", "column", "scale", "ages", "age_column", "decimal")


def table(args: Namespace) -> None:
    keys = {key: getattr(args, key) for key in (*_TABLE_KEYS, "combine", "total", "years", "bands")}
    select: dict[str, list[str]] = {}
    for name, value in args.select:
        select.setdefault(name, []).append(value)
    chosen = {name: x if len(x) > 1 else x[0] for name, x in select.items()}
    found = mk.read_table(mk.Table(**keys, select=chosen or None))
    document = documents.fields(found)
    show(args, {**document.pop("summary"), **document}, "studies.table", found)


def fit(args: Namespace) -> None:
    model = model_of(args)
    if args.output:
        check_new_file(args)
    chosen = args.vary and {name: ends or None for name, *ends in args.vary}
    keys = {"starts": args.starts, "level": args.level, "profile": not args.no_profile}
    result = mk.fit(model, chosen, rtol=args.rtol, **keys)
    if args.output:
        result.model.to_toml(args.output)
    document = {key: x for key, x in documents.fields(result).items() if key != "model"}
    show(args, document, "studies.fit", result, args.output)


def sensitivity(args: Namespace) -> None:
    model = model_of(args)
    result = mk.sensitivity(model, args.vary, rtol=args.rtol)
    by_age = {name: result.by_age(name, args.age_bands) for name in args.by_age}
    document = documents.fields(result)
    document["by_age"] = {name: documents.of_dataset(x) for name, x in by_age.items()}
    show(args, document, "studies.sensitivity", model, result, by_age)
