"""Times mckendrick beside what modellers write today, and draws error against time.

Usage: python benchmarks/speed.py [--summer PYTHON] [--figure FILE]
PYTHON is that of an environment with summerepi2; without it, that baseline is left out.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from baselines import lattice, measles_classes, sis_classes
from jobs import by_single_years, in_groups
from matplotlib.figure import Figure

import mckendrick as mk

HIV, MEASLES, SIS = map(mk.load, ("hiv_age_duration", "measles", "sis_ageing"))


def hiv(contacts=2.0, rtol=1e-6, until=30):
    run = mk.simulate(HIV.with_parameters(contacts=contacts), until, rtol=rtol, progress=False)
    return run["totals"].values[-1]


def measles(beta=900.0, rtol=1e-4, until=50):
    run = mk.simulate(MEASLES.with_parameters(beta=beta), until, rtol=rtol, progress=False)
    return run["totals"].values


def sis(beta=1.2, rtol=1e-4):
    run = mk.simulate(SIS.with_parameters(beta=beta), 20, rtol=rtol, age_bands=range(0, 80, 5))
    return run["age_bands"].values[-1, 1]


def seconds(job, *args):
    began = time.perf_counter()
    job(*args)
    return time.perf_counter() - began


def side_by_side(label, ours, theirs, value, target, repeats=7):
    """In turns, so that both meet the same load; each time with a new value of a parameter."""
    values = value * (1 + 1e-3 * np.arange(repeats + 1))
    pairs = np.array([(seconds(ours, x), seconds(theirs, x)) for x in values.tolist()])[1:]
    one, other = np.median(pairs, axis=0)
    ratio = np.median(pairs[:, 0] / pairs[:, 1])
    print(f"{label:46}{one:8.3f} s{other:8.3f} s{ratio:8.2f}{target:8g}", flush=True)


def python(*words, **environment):
    command = [sys.executable, *map(str, words)]
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)


def summer(interpreter, classes):
    script = Path(__file__).with_name("summer.py")
    done = subprocess.run([interpreter, script, str(classes)], capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def horizons():
    for until in (30, 300, 3000):
        tracemalloc.start()
        took = seconds(partial(hiv, rtol=1e-4, until=until))
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"hiv_age_duration, {until} years: {took:.1f} s, {peak:.0f} MB", flush=True)


def ratios():
    print(f"{'':46}{'ours':>10}{'theirs':>10}{'ratio':>8}{'target':>8}")

    def analysis(function):
        return lambda x: function(HIV.with_parameters(contacts=x))

    side_by_side("hiv_age_duration, 30 years / lattice", hiv, lattice, 2, 2)
    side_by_side("its R0 and growth rate / lattice", analysis(mk.r0), lattice, 2, 0.3, 15)
    side_by_side("its equilibria, 6 roots each / lattice", analysis(mk.equilibria), lattice, 2, 5)
    counted = analysis(partial(mk.equilibria, roots=0))
    side_by_side("its equilibria, stability only / lattice", counted, lattice, 2, 5)
    side_by_side("measles, 50 years / classes", measles, measles_classes, 900, 1)
    side_by_side("sis_ageing to 1e-5 / classes to 1e-3", sis, sis_classes, 1.2, 0.1, 15)
    side_by_side(
        "the r0 process / importing scipy.linalg",
        lambda x: python("-m", "mckendrick", "r0", "hiv_age_duration", "--set", f"contacts={x}"),
        lambda _: python("-c", "import scipy.linalg"),
        2,
        4,
    )
    for name, job in (("simulate", partial(mk.simulate, until=30)), ("r0", mk.r0)):
        pair = [lambda x, n=n, job=job: job(in_groups(n, x)) for n in (50, 5)]
        side_by_side(f"{name}, 50 groups / 5", *pair, 2, 10, 3)
    mk.r0(by_single_years(0.04))
    print(f"analyze, 85 by 85 contacts: {seconds(lambda: mk.analyze(by_single_years())):.1f} s")
    with tempfile.TemporaryDirectory() as empty:
        words = "-m", "mckendrick", "simulate", "sis_ageing", "--until", 1
        print(f"the first run: {seconds(partial(python, *words, NUMBA_CACHE_DIR=empty)):.1f} s")


def curve(job, settings, miss):
    points = []
    for keys in settings:
        took = min(seconds(partial(job, **keys)) for _ in range(2))
        points.append((took, miss(job(**keys))))
    return np.array(points)


def errors_against_time(interpreter):
    """Each error is against our own run at a far tighter tolerance."""
    tolerances = [{"rtol": 10.0**-k} for k in range(2, 8)]
    ends, course, bands = hiv(rtol=1e-9), measles(rtol=1e-6), sis(rtol=1e-10)

    def at_end(found):
        return np.abs(np.atleast_2d(found)[-1] / ends - 1).max()

    def throughout(found):
        return (np.abs(found - course) / course.max(axis=0)).max()

    def by_band(found):
        return np.abs(found / bands - 1).max()

    found = {
        "hiv_age_duration: totals at 30 years": {
            "mckendrick": curve(hiv, tolerances, at_end),
            "lattice": curve(lattice, [{"step": 1 / n} for n in (4, 8, 16)], at_end),
        },
        "measles: totals over 50 years": {
            "mckendrick": curve(measles, tolerances[:3], throughout),
            "classes": curve(measles_classes, [{"width": 1 / n} for n in (1, 12, 48)], throughout),
        },
        "sis_ageing: the infected by five-year band": {
            "mckendrick": curve(sis, tolerances, by_band),
            "classes": curve(sis_classes, [{"width": 1 / n} for n in (1, 4, 9, 12, 48)], by_band),
        },
    }
    if interpreter:
        runs = [summer(interpreter, classes) for classes in (80, 320, 720)]
        points = [(run["seconds"], by_band(np.array(run["bands"]))) for run in runs]
        [*found.values()][-1]["summerepi2"] = np.array(points)
    return found


def draw(found, path):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    colours = {"mckendrick": "#0072B2", "summerepi2": "#009E73"}
    for ax, (title, curves) in zip(figure.subplots(1, 3), found.items(), strict=True):
        for name, points in curves.items():
            ax.loglog(*points.T, "o-", color=colours.get(name, "#D55E00"), label=name)
        ax.set(xlabel="Seconds", ylabel="Relative error")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        ax.set_title(title, fontsize="medium")
        ax.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--summer", metavar="PYTHON")
    parser.add_argument("--figure", default="speed.png")
    arguments = parser.parse_args()
    ratios()
    horizons()
    curves = errors_against_time(arguments.summer)
    for title, own in curves.items():
        for name, points in own.items():
            print(
                title, name, *(f"{error:.1e} in {took:.3f} s" for took, error in points), sep="; "
            )
    draw(curves, arguments.figure)
