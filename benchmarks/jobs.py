"""mckendrick's side of each job, through the public API. speed.py starts it, once a job."""

import json
from functools import partial

import numpy as np
from catalogue import JOBS
from inputs import MODELS, needed
from large_models import by_single_years, in_groups
from timing import in_turns, peak_megabytes, seconds, serve, since_launch

import mckendrick as mk

# For a simulation, each entry is a compartment, a time, its total then, and its peak.
KNOWN = json.loads((MODELS / "known.json").read_text())
RTOL = 1e-4  # the default of simulate
ROUND_OFF = 1e-13  # of a total's peak

ANALYSES = {
    "r0": lambda model: mk.r0(model).value,
    "growth_rate": lambda model: mk.r0(model).growth_rate,
    "equilibria": lambda model: mk.equilibria(model)[-1].totals["I"],
}


def _model(job):
    if job.needs:
        needed(job.needs)
    return mk.load(job.model).with_parameters(**job.parameters)


def _runner(job):
    """The job as a function of a factor on its varied parameter."""
    model = _model(job)

    def changed(factor):
        return {job.varied: model.parameters[job.varied] * factor} if job.varied else {}

    if job.task == "likelihood":
        function = mk.log_likelihood(model)

        def likelihood(factor):
            values = {**model.parameters, **changed(factor)}
            return function([values[name] for name in function.names])

        return likelihood
    task = ANALYSES.get(job.task) or partial(mk.simulate, **job.options)
    return lambda factor: task(model.with_parameters(**changed(factor)))


def _check(job, answer, known):
    if job.task == "likelihood":
        assert abs(answer - known) < 0.01, f"{answer}, not {known}"
    elif job.task in ANALYSES:
        assert abs(answer / known - 1) < 1e-7, f"{answer}, not {known}"
    else:
        for compartment, t, wanted, peak in known:
            found = answer["totals"].sel(compartment=compartment, t=t).item()
            slack = 2 * job.options.get("rtol", RTOL) * peak
            assert abs(found - wanted) <= slack, f"{compartment}({t}) is {found}, not {wanted}"


def first(name):
    _runner(JOBS[name])(1.0)
    return {"first": since_launch()}


def race(name):
    job = JOBS[name]
    run = _runner(job)
    answer = run(1.0)
    figures = {"first": since_launch()}
    if name in KNOWN:
        _check(job, answer, KNOWN[name])
    figures["method"] = answer.attrs["method"] if job.task == "simulate" else ""
    return figures | in_turns(run, job.baseline) | {"megabytes": peak_megabytes()}


def agreement(name):
    """The largest distance from a run at a hundredth of the tolerance, over the reported error."""
    job = JOBS[name]
    simulate = partial(mk.simulate, _model(job), **job.options)
    usual, finer = simulate(rtol=RTOL), simulate(rtol=RTOL / 100)
    apart = abs(usual["totals"] - finer["totals"])
    allowed = usual["totals_error"] + ROUND_OFF * finer["totals"].max("t")
    return {"apart": float((apart / allowed).max())}


def horizon(name, factor):
    """The outputs are as many at any horizon, so that only the solver's memory can grow."""
    job = JOBS[name]
    longer = {key: job.options[key] * float(factor) for key in ("until", "every")}
    mk.simulate(_model(job), **job.options | longer)
    return {"megabytes": peak_megabytes()}


def groups(task, count):
    """The first call compiles the model; the later ones have new values of a parameter."""
    function = {"simulate": partial(mk.simulate, until=30), "r0": mk.r0}[task]
    function(in_groups(2))
    model = in_groups(int(count))
    times = [seconds(function, model.with_parameters(contacts=2 + k / 100)) for k in range(4)]
    return {"first": times[0], "warm": float(np.median(times[1:]))}


def single_years():
    model = by_single_years()
    times = [seconds(mk.analyze, model.with_parameters(q=q)) for q in (0.05, 0.051)]
    return {"first": times[0], "warm": times[1]}


if __name__ == "__main__":
    serve({x.__name__: x for x in (first, race, agreement, horizon, groups, single_years)})
