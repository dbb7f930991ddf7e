"""Each command: a library call, shown as JSON or as text."""

import os
import sys
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mckendrick as mk
from mckendrick.api.cycles import check_within
from mckendrick.api.points import checked_second, checked_span
from mckendrick.api.saving import check_target
from mckendrick.api.trajectory import chosen_solver
from mckendrick.data.files import replacing
from mckendrick.errors import suggest
from mckendrick.model.loading import example_files, load_with
from mckendrick.present import documents

if TYPE_CHECKING:
    from mckendrick.present.terminal import Terminal


def new_terminal() -> "Terminal":
    from mckendrick.present.terminal import Terminal

    return Terminal()


def model_of(args: Namespace) -> mk.Model:
    return load_with(args.model, dict(args.set))


def show(args: Namespace, document: documents.Document, view: str, *results: Any) -> None:
    """`view` names a function of `present`, which is imported only for a terminal."""
    if args.json:
        print(documents.dumps(document))
    else:
        module, name = view.split(".")
        getattr(import_module(f"mckendrick.present.{module}"), name)(new_terminal(), *results)


def plotted(args: Namespace, *parts: tuple[Any, str]) -> None:
    if args.plot:
        from mckendrick.present.plots.choosing import save_plots

        save_plots(args.plot, *parts)
        if not args.json:
            print(f"Saved {args.plot}.", file=sys.stderr)


def saved(args: Namespace, hint: str) -> None:
    if not args.json:
        (terminal := new_terminal()).say()
        terminal.say(f"Saved {args.output}." if args.output else hint)


def check_new_file(args: Namespace) -> None:
    """Refuse, before any long run, an output that would replace the model or cannot be written."""
    if os.path.exists(args.model) and args.output.exists() and args.output.samefile(args.model):
        raise mk.InputError(f"{args.output} is the model itself", "Choose another name.")
    if args.output.suffix.lower() != ".toml" or not args.output.parent.is_dir():
        raise mk.InputError(
            f"cannot save a model as {args.output}",
            "End the name in .toml, in a folder that exists.",
        )


def check(args: Namespace) -> None:
    model = model_of(args)
    mk.check(model)
    plotted(args, (model, "1"))
    choice = chosen_solver(model)
    if args.json:
        print(documents.dumps(documents.of_model(model) | {"solver": documents.fields(choice)}))
        return
    (terminal := new_terminal()).model(model)
    terminal.say()
    for name in (name for name, part in model.mixing.items() if part.function is not None):
        terminal.say(
            f"The mixing function '{name}' meets the four axioms in each population tried."
        )
    terminal.solver(choice)
    terminal.say("The model is valid.")


def r0(args: Namespace) -> None:
    model = model_of(args)
    result = mk.r0(model, rtol=args.rtol)
    plotted(args, (result, "4"))
    if args.json:
        print(documents.dumps(documents.of_r0(result, args.profiles)))
        return
    terminal = new_terminal()
    terminal.r0(model, result)
    if args.profiles and result.value:
        profiles = result.profiles()
        terminal.series(profiles, "new_infections", "age", "Share of new cases per unit age")
        terminal.series(profiles, "reproductive_value", "age", "Reproductive value of a new case")
        terminal.series(result.generation_times(), "cumulative", "t", "Generation time")


def equilibria(args: Namespace) -> None:
    model = model_of(args)
    found = mk.equilibria(model, rtol=args.rtol, roots=args.roots)
    plotted(args, (found, "roots ages durations density"))
    if args.json:
        print(documents.dumps(documents.of_equilibria(found, args.profiles)))
        return
    terminal = new_terminal()
    terminal.title(model)
    terminal.equilibria(found)
    for number, state in enumerate(found if args.profiles else (), 1):
        terminal.profiles(state.profiles(), f"of equilibrium {number}")


def analyze(args: Namespace) -> None:
    model = model_of(args)
    if args.report:
        keys = {"vary": args.vary, "until": args.until, "rtol": args.rtol, "roots": args.roots}
        analysis = mk.report(model, args.report, **keys)
    elif args.vary or args.until is not None:
        raise mk.InputError("--vary and --until are for the report", "Add --report FILE.html.")
    else:
        analysis = mk.analyze(model, rtol=args.rtol, roots=args.roots)
    plotted(args, (analysis, "kernel roots ages density"))
    if args.json:
        print(documents.dumps(documents.of_analysis(analysis)))
    else:
        (terminal := new_terminal()).analysis(model, analysis)
        if args.report:
            terminal.say(f"\nSaved {args.report}.")


def simulate(args: Namespace) -> None:
    model = model_of(args)
    if args.output:
        check_target(args.output)
    timed = any("duration" in part.clocks for part in model.compartments.values())
    result = mk.simulate(
        model,
        args.until,
        every=args.every,
        rtol=args.rtol,
        age_bands=args.age_bands,
        durations=args.profiles and timed,
        method=args.method,
    )
    if args.output:
        mk.save(result, args.output)
    plotted(args, (result, "totals flows lexis pyramid density"))
    if args.json:
        bulky = () if args.profiles else ("age_profile", "age", "age_width")
        print(documents.dumps(documents.of_dataset(result, bulky)))
        return
    terminal = new_terminal()
    terminal.simulation(model, result)
    if args.profiles:
        terminal.profiles(result.isel(t=-1), "at the last time")
    saved(args, "--output FILE.csv saves every time.")


def bifurcate(args: Namespace) -> None:
    model = model_of(args)
    checked_span(model, *args.vary)  # every mistake is reported before the work begins
    if args.follow:
        checked_second(model, args.vary[0], *args.follow)
    for value in args.orbits_at or ():
        check_within(value, *args.vary)
    diagram = mk.bifurcate(model, *args.vary, rtol=args.rtol)
    curves, orbits = {}, {}
    for index, point in enumerate(diagram.points):
        if args.follow and point.kind != "branch_point":
            curves[index] = point.curve(*args.follow, rtol=args.rtol)
        if point.kind == "hopf" and (args.orbits or args.orbits_at):
            orbits[index] = family = point.orbits()
            if args.orbits_at:
                family[:] = [x for at in args.orbits_at for x in family.at(at, rtol=args.rtol)]
    plotted(args, ((diagram, *orbits.values()), "1"), (list(curves.values()), "1"))
    if args.json:
        print(documents.dumps(documents.of_diagram(diagram, curves, orbits)))
        return
    from mckendrick.present import diagrams

    diagrams.show(terminal := new_terminal(), model, diagram, curves, orbits)
    if (args.orbits or args.orbits_at) and not orbits:
        terminal.say("There is no Hopf point in this range, so there are no orbits to follow.")


def theory(args: Namespace) -> None:
    model = model_of(args)
    result = mk.theory(model, rtol=args.rtol)
    if args.json:
        print(documents.dumps({"papers": result}))
    else:
        from mckendrick.present import theorems

        theorems.show(new_terminal(), model, result)


def examples(args: Namespace) -> None:
    if args.name is None:
        if args.output:
            raise mk.InputError("--output needs an example to copy", "Name one before it.")
        if args.json:
            print(documents.dumps({"examples": mk.examples()}))
        else:
            new_terminal().examples(mk.examples())
        return
    files, name = example_files(), args.name.removesuffix(".toml")
    if name not in files:
        raise mk.InputError(f"there is no example '{name}'", suggest(name, files, "examples"))
    target: Path = args.output or Path()
    target = target / files[name].name if target.is_dir() else target
    if os.path.lexists(target):
        raise mk.InputError(f"{target} already exists", "Choose another name with --output.")
    with replacing(target) as scratch:
        scratch.write_bytes(files[name].read_bytes())
    done = f"Wrote {target}. Edit it, then run: mckendrick analyze {target}"
    print(documents.dumps({"file": str(target)}) if args.json else done)
