"""Each command: a library call, shown as JSON or as text."""

import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import mckendrick as mk
from mckendrick.api.saving import check_target
from mckendrick.data.files import replacing
from mckendrick.errors import suggest
from mckendrick.model.loading import example_files, load_with
from mckendrick.present import documents

if TYPE_CHECKING:
    from mckendrick.present.terminal import Terminal


def _terminal() -> "Terminal":
    from mckendrick.present.terminal import Terminal

    return Terminal()


def _model(args: Namespace) -> mk.Model:
    return load_with(args.model, dict(args.set))


def check(args: Namespace) -> None:
    model = _model(args)
    if args.json:
        print(documents.dumps(documents.of_model(model)))
    else:
        _terminal().model(model)


def r0(args: Namespace) -> None:
    model = _model(args)
    result = mk.r0(model, rtol=args.rtol)
    if args.json:
        print(documents.dumps(documents.of_r0(result, args.profiles)))
        return
    terminal = _terminal()
    terminal.r0(model, result)
    if args.profiles and result.value:
        profiles = result.profiles()
        terminal.series(profiles, "new_infections", "age", "Share of new cases per unit age")
        terminal.series(profiles, "reproductive_value", "age", "Reproductive value of a new case")
        terminal.series(result.generation_times(), "cumulative", "t", "Generation time")


def equilibria(args: Namespace) -> None:
    model = _model(args)
    found = mk.equilibria(model, rtol=args.rtol, roots=args.roots)
    if args.json:
        print(documents.dumps(documents.of_equilibria(found, args.profiles)))
        return
    terminal = _terminal()
    terminal.title(model)
    terminal.equilibria(model, found)
    for number, state in enumerate(found if args.profiles else (), 1):
        terminal.profiles(state.profiles(), f"of equilibrium {number}")


def analyze(args: Namespace) -> None:
    model = _model(args)
    analysis = mk.analyze(model, rtol=args.rtol, roots=args.roots)
    if args.json:
        print(documents.dumps(documents.of_analysis(analysis)))
    else:
        _terminal().analysis(model, analysis)


def simulate(args: Namespace) -> None:
    model = _model(args)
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
    )
    if args.output:
        mk.save(result, args.output)
    if args.json:
        bulky = () if args.profiles else ("age_profile", "age", "age_width")
        print(documents.dumps(documents.of_dataset(result, bulky)))
        return
    terminal = _terminal()
    terminal.simulation(model, result)
    if args.profiles:
        terminal.profiles(result.isel(t=-1), "at the last time")
    terminal.say()
    terminal.say(f"Saved {args.output}." if args.output else "--output FILE.csv saves every time.")


def examples(args: Namespace) -> None:
    if args.name is None:
        if args.output:
            raise mk.InputError("--output needs an example to copy", "Name one before it.")
        if args.json:
            print(documents.dumps({"examples": mk.examples()}))
        else:
            _terminal().examples(mk.examples())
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
