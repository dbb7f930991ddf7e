"""Times mckendrick beside hand-written code and diffrax. Each part prints a Markdown table.

Every job runs in a process of its own. The exit status is 1 if one fails or misses its goal.
"""

import argparse
import sys
import tempfile
from functools import partial

from catalogue import FOR_COMPILING, FOR_MEMORY, JOBS, RACE, REAL, WITH_DIFFRAX
from timing import launch


class NoFiguresError(Exception):
    """A job was skipped or failed."""


def _time(seconds):
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def _ratio(ratio):
    return f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2g}"


def _row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


class Benchmark:
    """A method for each part. `faults` counts the failures and the missed goals."""

    def __init__(self, options):
        self.options = options
        self.faults = 0

    def _figures(self, *arguments, script="jobs.py", **keys):
        figures = launch(script, *arguments, limit=self.options.limit, **keys)
        self.faults += "failed" in figures
        for outcome in ("skipped", "failed"):
            if outcome in figures:
                raise NoFiguresError(f"{outcome}: {figures[outcome]}")
        return figures

    def _table(self, headings, names, cells):
        _row("Job", *headings)
        print("|---" * (len(headings) + 1) + "|")
        for name in names:
            if name in self.options.skip or name not in (self.options.only or names):
                continue
            try:
                _row(f"`{name}`", *cells(name))
            except NoFiguresError as reason:
                _row(f"`{name}`", str(reason), *[""] * (len(headings) - 1))
        print()

    def _judged(self, ratio, goal):
        self.faults += ratio > goal
        return _ratio(ratio) + (", missed" if ratio > goal else "")

    def _against_baseline(self, name, figures):
        job = JOBS[name]
        ratio = self._judged(figures["ratio"], job.goal)
        return [figures["method"], _time(figures["warm"]), job.baseline, ratio, f"{job.goal:g}"]

    def race(self):
        def cells(name):
            return self._against_baseline(name, self._figures("race", name))

        self._table(["Solver", "Warm", "Baseline", "Ratio", "Goal"], RACE, cells)

    def _agreement(self, name):
        try:
            return self._judged(self._figures("agreement", name)["apart"], goal=1)
        except NoFiguresError as reason:
            return str(reason)

    def real(self):
        def cells(name):
            figures = self._figures("race", name)
            found = self._against_baseline(name, figures)
            found += [_time(figures["first"]), f"{figures['megabytes']:.0f}"]
            return [*found, self._agreement(name)] if self.options.check else found

        headings = ["Solver", "Warm", "Baseline", "Ratio", "Goal", "First answer", "Peak MB"]
        self._table(headings + ["Distance / error"] * self.options.check, REAL, cells)

    def memory(self):
        def cells(name):
            self._figures("horizon", name, 10)  # compiling, if need be, would set the peak
            peaks = (self._figures("horizon", name, factor)["megabytes"] for factor in (1, 10))
            return [f"{peak:.0f}" for peak in peaks]

        self._table(["Peak MB", "At ten times the horizon"], FOR_MEMORY, cells)

    def diffrax(self):
        def cells(name):
            if not self.options.diffrax:
                raise NoFiguresError("skipped: needs --diffrax PYTHON")
            self._figures("first", name)  # compiles, if need be
            ours = self._figures("race", name)
            theirs = self._figures("race", name, script="peer.py", python=self.options.diffrax)
            times = [_time(x[key]) for key in ("first", "warm") for x in (ours, theirs)]
            # Each is over its own baseline, which takes out a drift between the two processes.
            return [*times, _ratio(ours["ratio"] / theirs["ratio"])]

        headings = ["First answer", "diffrax's", "Warm", "diffrax's", "Warm ratio"]
        self._table(headings, WITH_DIFFRAX, cells)

    def compiling(self):
        def cells(name):
            with tempfile.TemporaryDirectory() as empty:
                figures = self._figures("first", name, environment={"NUMBA_CACHE_DIR": empty})
            return [_time(figures["first"])]

        self._table(["First answer after installing"], FOR_COMPILING, cells)

    def large(self):
        jobs = {
            f"{task}_{count}_groups": partial(self._figures, "groups", task, count)
            for task in ("simulate", "r0")
            for count in (20, 200)
        }
        jobs["analyze_85_ages"] = partial(self._figures, "single_years")

        def cells(name):
            figures = jobs[name]()
            return [_time(figures["first"]), _time(figures["warm"])]

        self._table(["First call", "Next value"], jobs, cells)


PARTS = ("race", "real", "memory", "diffrax", "compiling", "large")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    add("--only", nargs="+", default=[], metavar="JOB")
    add("--skip", nargs="+", default=[], metavar="JOB")
    add("--check", action="store_true", help="compare each real model with a run at rtol / 100")
    add("--diffrax", metavar="PYTHON", help="that of an environment with diffrax")
    add("--limit", type=float, default=120, metavar="SECONDS", help="for each process")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}; choose from {', '.join(PARTS)}")
    benchmark = Benchmark(options)
    for part in options.parts or PARTS:
        getattr(benchmark, part)()
    sys.exit(bool(benchmark.faults))


if __name__ == "__main__":
    main()
