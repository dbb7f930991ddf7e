"""The commands for tables, fits, sensitivities and sweeps."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

import mckendrick as mk
from mckendrick.cli.commands import check_new_file, model_of, plotted, saved, show
from mckendrick.present import documents

_TABLE_KEYS = (
    "kind",
    "file",
    "sheet",
    "column",
    "scale",
    "ages",
    "age_column",
    "decimal",
    "measure",
)


def table(args: Namespace) -> None:
    keys = {key: getattr(args, key) for key in (*_TABLE_KEYS, "combine", "total", "years", "bands")}
    select: dict[str, list[str]] = {}
    for name, value in args.select:
        select.setdefault(name, []).append(value)
    chosen = {name: x if len(x) > 1 else x[0] for name, x in select.items()}
    found = mk.read_table(mk.Table(**keys, select=chosen or None))
    plotted(args, (found, "1"))
    document = documents.fields(found)
    show(args, {**document.pop("summary"), **document}, "studies.table", found)


def fit(args: Namespace) -> None:
    model = model_of(args)
    if args.output:
        check_new_file(args)
    chosen = args.vary and {name: ends or None for name, *ends in args.vary}
    keys = {"starts": args.starts, "level": args.level, "profile": not args.no_profile}
    result = mk.fit(model, chosen, rtol=args.rtol, method=args.method, **keys)
    if args.output:
        result.model.to_toml(args.output)
    document = {key: x for key, x in documents.fields(result).items() if key != "model"}
    plotted(args, (result, "8"))
    show(args, document, "studies.fit", result)
    saved(args, "--output FILE.toml saves the fitted model.")


def sensitivity(args: Namespace) -> None:
    model = model_of(args)
    result = mk.sensitivity(model, args.vary, rtol=args.rtol)
    by_age = {name: result.by_age(name, args.age_bands) for name in args.by_age}
    plotted(args, (result, "2"), *((x, "1") for x in by_age.values()))
    document = documents.fields(result)
    document["by_age"] = {name: documents.of_dataset(x) for name, x in by_age.items()}
    show(args, document, "studies.sensitivity", model, result, by_age)


def _varied(args: Namespace) -> dict[str, Sequence[float]]:
    """Ranges for a sample; else values, of which a range with no count gives 11."""
    found: dict[str, Sequence[float]] = {}
    for name, numbers, is_range in args.vary:
        if name in found:
            raise mk.InputError(f"--vary names {name} twice", "Remove one.")
        if args.latin or args.sobol:
            if not is_range or len(numbers) > 2:
                raise mk.InputError("a sample takes ranges", f"Write --vary {name}=LO:HI.")
            found[name] = numbers
        else:
            low, high, count = [*numbers, 11, 11][:3]
            found[name] = np.linspace(low, high, int(count)).tolist() if is_range else numbers
            found[name] = [float(f"{x:.14g}") for x in found[name]]
    return found


def sweep(args: Namespace) -> None:
    model = model_of(args)
    if bool(args.sets) == bool(args.vary):
        raise mk.InputError("a sweep needs either --vary or --sets", "Try --vary NAME=LO:HI:COUNT.")
    options = {key: getattr(args, key) for key in ("rtol", "until", "every", "age_bands")}
    options |= dict(zip(("name", "low", "high"), args.over or (), strict=False))
    result = mk.sweep(
        model,
        args.sets or _varied(args),
        args.analysis,
        design="latin" if args.latin else "sobol" if args.sobol else "grid",
        points=args.latin or args.sobol,
        seed=args.seed,
        options={key: x for key, x in options.items() if x is not None},
        workers=args.workers,
        scheduler=args.scheduler,
        output=args.output,
    )
    if (reasons := result["failure"].to_numpy().ravel()).all():
        raise mk.InputError(f"every point failed; the first, since {reasons[0]}")
    plotted(args, (result, "4"))
    show(args, documents.of_sweep(result) if args.json else {}, "studies.sweep", model, result)
    saved(args, "--output FILE.nc saves every point, and lets an interrupted sweep resume.")
