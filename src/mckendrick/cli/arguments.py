"""The command line's grammar."""

import argparse
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import mckendrick as mk
from mckendrick.simulation.select import AUTOMATIC, METHODS


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value.replace("\u2212", "-"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not name=number, such as beta=0.3") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"'{text}' is not a list of numbers with commas between"
        ) from None


def _range(text: str) -> tuple[str, float, float]:
    name, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.replace("\u2212", "-").split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not name=LO:HI, such as beta=0:2") from None
    return name.strip(), low, high


def _open_range(text: str) -> tuple[str, float, float] | tuple[str]:
    return _range(text) if "=" in text else (text.strip(),)


def _scenario(text: str) -> tuple[str, dict[str, float]]:
    return text, dict(map(_setting, text.split(",")))


class _Once(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, args: Any, value: Any, *_: Any) -> None:
        if getattr(args, self.dest) is not None:
            more = "; a second parameter goes with --follow" * (parser.prog.endswith("bifurcate"))
            parser.error(f"--{self.dest} is given twice{more}")
        setattr(args, self.dest, value)


def _default(function: Callable[..., Any], name: str) -> Any:
    return inspect.signature(function).parameters[name].default


def _add_outcomes(command: Callable[..., argparse.ArgumentParser]) -> None:
    demography = command(
        "demography", "growth, stable age distribution and momentum", mk.demography
    )
    effective = command("effective", "the effective reproduction number over time", mk.effective)
    final = command("final-size", "how many an outbreak infects, by group and age", mk.final_size)
    compare = command("compare", "infections and deaths that each scenario averts", mk.compare)
    solve = command("solve", "the value of a parameter that gives a wanted R0", mk.solve)
    coverage = command(
        "coverage", "the least control that ends the infection", mk.critical_coverage
    )
    reduce = command("reduce", "the model in age groups, and what they cost", mk.Reduction.cost)

    def add(
        flag: str, metavar: str, kind: Any, helps: dict[Any, str], needed: Any = (), **more: Any
    ) -> None:
        for sub, words in helps.items():
            sub.add_argument(
                flag, type=kind, metavar=metavar, help=words, required=sub in needed, **more
            )

    until = {
        demography: "add the births and the population up to this time",
        effective: "the last time",
        final: "stop counting then, rather than when the outbreak is over",
        compare: "count up to this time",
        reduce: "compare the trajectories up to this time too",
    }
    add("--until", "T", float, until, (effective, compare))
    add("--every", "DT", float, dict.fromkeys((demography, effective), "time between outputs"))
    add(
        "--age-bands",
        "0,5,18",
        _numbers,
        dict.fromkeys((final, reduce), "lower edges of age bands"),
    )
    add(
        "--durations",
        "0,1,5",
        _numbers,
        {reduce: "lower edges of stages of duration (default one)"},
    )
    add(
        "--output",
        "FILE",
        Path,
        {effective: "save as .csv or .nc", reduce: "save the model as .toml"},
    )
    vary = {
        solve: "the parameter, and perhaps its range",
        coverage: "the control (default range 0:1)",
    }
    add("--vary", "NAME[=LO:HI]", _open_range, vary, vary, action=_Once)
    add(
        "--r0",
        "X",
        float,
        {solve: "the target (default %(default)g)"},
        default=_default(mk.solve, "r0"),
    )
    words = "a scenario, in place of the model's own; may be repeated"
    add("--scenario", "NAME=VALUE,...", _scenario, {compare: words}, action="append")
    words = "list up to N of Lotka's roots (default %(default)s)"
    add("--roots", "N", int, {demography: words}, default=_default(mk.demography, "roots"))
    demography.add_argument(
        "--profiles", action="store_true", help="add the stable distribution and others by age"
    )


def _choice(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not column=value, such as Year=2016")
    return name.strip(), value.strip()


def _add_studies(command: Callable[..., argparse.ArgumentParser]) -> None:
    add = command("table", "show how a data file is read").add_argument
    add("file", metavar="FILE", help="delimited text or a workbook")
    add("--kind", required=True, help="mortality, fertility, population, curve or contacts")
    add(
        "--select",
        type=_choice,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="keep these rows",
    )
    add("--column", metavar="C", help="the column of values")
    add("--sheet", metavar="S", help="the sheet of a workbook")
    add("--scale", type=float, metavar="X", help="a factor, such as 0.001 for rates per 1000")
    add("--total", type=float, metavar="X", help="take the values as shares of this total")
    add("--ages", type=_numbers, metavar="0,5,18", help="lower edges, for a file that has none")
    add("--bands", type=_numbers, metavar="0,5,18", help="put the values into these bands")
    add("--age-column", metavar="C", help="the column of ages, if that is not plain")
    add("--measure", metavar="M", help="mx, qx, px or lx, if no title says")
    add("--decimal", metavar="MARK", help="the decimal mark, if that is not plain")
    add("--combine", metavar="HOW", help="sum or mean, of several rows for one age")
    add("--years", action="store_true", default=None, help="read every calendar year")
    add = command("fit", "fit parameters to the model's data, with intervals", mk.fit).add_argument
    words = "a parameter to fit and its bounds, in place of [fit]; may be repeated"
    add("--vary", type=_open_range, action="append", metavar="NAME[=LO:HI]", help=words)
    for name, kind, words in (
        ("starts", int, "of the search"),
        ("level", float, "of the intervals"),
    ):
        default = _default(mk.fit, name)
        add(f"--{name}", type=kind, default=default, help=f"the {name} {words} (default {default})")
    add("--no-profile", action="store_true", help="take intervals from standard errors: faster")
    add("--output", type=Path, metavar="FILE", help="save the fitted model as .toml")
    words = "how R0, the growth rate and the equilibria answer to each parameter"
    add = command("sensitivity", words, mk.sensitivity).add_argument
    add("--vary", action="append", metavar="NAME", help="only this parameter; may be repeated")
    words = "add R0's answer at each age to this definition, table or flow; may be repeated"
    add("--by-age", action="append", default=[], metavar="NAME", help=words)
    add("--age-bands", type=_numbers, metavar="0,5,18", help="lower edges of the bands for that")


def _swept(text: str) -> tuple[str, list[float], bool]:
    name, _, given = text.replace("\u2212", "-").partition("=")
    with suppress(ValueError):
        numbers = [float(x) for x in given.split(":" if ":" in given else ",")]
        if ":" not in given or (len(numbers) < 4 and [*numbers, 2][2] in range(1, 10**6 + 1)):
            return name.strip(), numbers, ":" in given
    raise argparse.ArgumentTypeError(f"'{text}' is not name=LO:HI:COUNT or name=X,Y,Z")


def _add_sweep(command: Callable[..., argparse.ArgumentParser]) -> None:
    sub = command("sweep", "one analysis at many sets of parameters", mk.r0, rtol=False)
    add = sub.add_argument
    words = "a range with a count (default 11), or a list of values; may be repeated"
    add("--vary", type=_swept, action="append", metavar="NAME=LO:HI[:N]", help=words)
    add("--sets", type=Path, metavar="FILE", help="a table with a row for each set of parameters")
    sample = sub.add_mutually_exclusive_group().add_argument
    sample("--latin", type=int, metavar="N", help="a Latin hypercube in the ranges, not a grid")
    sample("--sobol", type=int, metavar="N", help="Sobol indices, from N (k + 2) points")
    add("--seed", type=int, default=_default(mk.sweep, "seed"), help="of such a sample")
    words = "the command to run at each point (default %(default)s)"
    add("--analysis", default=_default(mk.sweep, "analysis"), metavar="COMMAND", help=words)
    add("--rtol", type=float, help="its tolerance (default its own)")
    add("--until", type=float, metavar="T", help="its last time")
    add("--every", type=float, metavar="DT", help="its time between outputs")
    add("--age-bands", type=_numbers, metavar="0,5,18", help="its bands of age")
    words = "the parameter that bifurcate, solve or coverage varies"
    add("--over", type=_open_range, metavar="NAME[=LO:HI]", help=words)
    add("--workers", type=int, metavar="N", help="processes (default one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")
    words = "save as .nc or .csv; the same command then resumes after an interruption"
    add("--output", type=Path, metavar="FILE", help=words)


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="mckendrick",
        description=mk.__doc__,
        epilog="Start with `mckendrick examples`. Exit status: 0 done, 2 bad input, "
        "3 the tolerance was not reached.",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"mckendrick {mk.__version__}")
    commands = root.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, summary: str, function: Callable[..., Any] | None = None, rtol: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print one JSON document")
        if name not in ("solve", "coverage", "theory", "examples"):
            sub.add_argument(
                "--plot", type=Path, metavar="FILE", help="draw it: .png, .svg or .pdf"
            )
        if function:
            sub.add_argument(
                "model", metavar="MODEL", help="a model file, or the name of an example"
            )
            sub.add_argument(
                "--set",
                type=_setting,
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help="change a parameter; may be repeated",
            )
        if function and rtol:
            sub.add_argument(
                "--rtol",
                type=float,
                default=_default(function, "rtol"),
                help="relative tolerance (default %(default)g)",
            )
        if function and "method" in inspect.signature(function).parameters:
            sub.add_argument(
                "--method",
                choices=(AUTOMATIC, *METHODS),
                default=AUTOMATIC,
                help="the solver in time (default: by the model's structure)",
            )
        return sub

    analyze = command("analyze", "R0 and every equilibrium, in words and numbers", mk.analyze)
    add = analyze.add_argument
    add("--report", type=Path, metavar="FILE.html", help="write one page with all of it")
    add(
        "--vary",
        type=_range,
        action=_Once,
        metavar="NAME=LO:HI",
        help="add a diagram to the report",
    )
    add("--until", type=float, metavar="T", help="the last time of the report's simulation")
    r0 = command("r0", "the basic reproduction number and the growth rate", mk.r0)
    r0.add_argument(
        "--profiles",
        action="store_true",
        help="add new infections and their reproductive value by age, and the generation times",
    )
    equilibria = command("equilibria", "every equilibrium with its stability", mk.equilibria)
    equilibria.add_argument(
        "--profiles", action="store_true", help="add densities by age and duration"
    )
    for sub in (analyze, equilibria):
        sub.add_argument(
            "--roots",
            type=int,
            default=_default(mk.equilibria, "roots"),
            metavar="N",
            help="list up to N characteristic roots (default %(default)s)",
        )
    simulate = command("simulate", "run the model from its initial state", mk.simulate)
    simulate.add_argument("--until", type=float, required=True, metavar="T", help="the last time")
    simulate.add_argument(
        "--every", type=float, metavar="DT", help="time between outputs (default T/200)"
    )
    simulate.add_argument(
        "--age-bands",
        type=_numbers,
        metavar="0,5,18",
        help="count people in bands with these lower edges",
    )
    simulate.add_argument(
        "--profiles", action="store_true", help="add densities by age and duration"
    )
    simulate.add_argument(
        "--output", type=Path, metavar="FILE", help="save the result as .csv or .nc"
    )
    bifurcate = command("bifurcate", "follow the equilibria as a parameter varies", mk.bifurcate)
    for flag, words in {
        "--vary": "the parameter and its range",
        "--follow": "follow each bifurcation as this second parameter varies too",
    }.items():
        bifurcate.add_argument(
            flag,
            type=_range,
            action=_Once,
            required=flag == "--vary",
            metavar="NAME=LO:HI",
            help=words,
        )
    bifurcate.add_argument(
        "--orbits", action="store_true", help="follow the periodic orbits from each Hopf point"
    )
    bifurcate.add_argument(
        "--orbits-at",
        type=_numbers,
        metavar="X,Y",
        help="give those orbits at these values of the parameter only, to --rtol",
    )
    _add_outcomes(command)
    _add_studies(command)
    _add_sweep(command)
    command("theory", "what the published theorems say about the model", mk.theory)
    command("check", "read a model and report its first mistake, if any", mk.r0)
    examples = command("examples", "list the shipped models, or copy one out to edit")
    examples.add_argument("name", nargs="?", metavar="NAME", help="the example to copy")
    examples.add_argument(
        "--output", type=Path, metavar="FILE", help="where to (default NAME.toml)"
    )
    return root
