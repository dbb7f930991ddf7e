"""The commands for demography, interventions and age groups."""

from argparse import Namespace
from contextlib import suppress

import mckendrick as mk
from mckendrick.api.saving import check_target
from mckendrick.cli.commands import check_new_file, model_of, plotted, show
from mckendrick.errors import NotApplicable
from mckendrick.present import documents


def demography(args: Namespace) -> None:
    model = model_of(args)
    result, more = mk.demography(model, rtol=args.rtol, roots=args.roots), {}
    if result.density_dependent:
        with suppress(NotApplicable):
            more["reproduction_by_size"] = result.reproduction_by_size()
    if args.profiles:
        more["profiles"] = result.profiles()
    if args.until is not None:
        more["trajectory"] = result.trajectory(args.until, every=args.every)
    plotted(args, (result, "4"), (more.get("trajectory"), "2"))
    document = documents.fields(result) | {key: documents.of_dataset(x) for key, x in more.items()}
    show(args, document, "outcomes.demography", model, result, more)


def effective(args: Namespace) -> None:
    model = model_of(args)
    if args.output:
        check_target(args.output)
    result = mk.effective(model, args.until, every=args.every, rtol=args.rtol, method=args.method)
    if args.output:
        mk.save(result, args.output)
    plotted(args, (result, "1"))
    document = documents.of_dataset(result) | {"note": result.attrs.get("note")}
    show(args, document, "outcomes.effective", model, result)


def final_size(args: Namespace) -> None:
    model = model_of(args)
    result = mk.final_size(
        model, age_bands=args.age_bands, until=args.until, rtol=args.rtol, method=args.method
    )
    plotted(args, (result, "2"))
    document = {"until": result.attrs["until"], **documents.of_dataset(result)}
    show(args, document, "outcomes.final_size", model, result)


def compare(args: Namespace) -> None:
    model = model_of(args)
    result = mk.compare(
        model, args.until, args.scenario and dict(args.scenario), rtol=args.rtol, method=args.method
    )
    plotted(args, (result, "3"))
    show(
        args,
        {"until": args.until, **documents.of_dataset(result)},
        "outcomes.comparison",
        model,
        result,
    )


def solve(args: Namespace) -> None:
    model = model_of(args)
    result = mk.solve(model, *args.vary, r0=args.r0, rtol=args.rtol)
    show(args, documents.fields(result), "outcomes.target", result)


def coverage(args: Namespace) -> None:
    model = model_of(args)
    result = mk.critical_coverage(model, *args.vary, rtol=args.rtol)
    show(args, documents.fields(result), "outcomes.target", result)


def reduce(args: Namespace) -> None:
    model = model_of(args)
    if args.output:
        check_new_file(args)
    reduced = mk.reduce(model, args.age_bands, durations=args.durations)
    if args.output:
        reduced.model.to_toml(args.output)
    cost = reduced.cost(args.until, rtol=args.rtol)
    plotted(args, (cost, "2"))
    document = documents.fields(cost) | {"fixed": reduced.fixed, "model": reduced.model.to_toml()}
    document["trajectory"] = (
        None if cost.trajectory is None else documents.of_dataset(cost.trajectory)
    )
    show(args, document, "outcomes.reduction", model, reduced, cost)
