"""One job in a process of its own: how it is started, timed and heard from."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np
from inputs import AbsentError

# Idle BLAS threads add noise.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
REPEATS = 7
ENOUGH_SECONDS = 10  # after which a job is not repeated


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def since_launch():
    return time.time() - float(os.environ["BENCHMARK_LAUNCHED"])


def peak_megabytes():
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def in_turns(run, baseline):
    """Both meet the same load. Each run has a new factor on one parameter."""
    from baselines import BASELINES  # only now, since SciPy would delay the first answer

    by_hand = BASELINES[baseline]
    by_hand()
    pairs = []
    for factor in 1 + np.random.default_rng(1).uniform(-0.03, 0.03, REPEATS):
        pairs.append((seconds(run, float(factor)), seconds(by_hand)))
        if np.sum(pairs) > ENOUGH_SECONDS:
            break
    return {
        "warm": median(ours for ours, _ in pairs),
        "ratio": median(ours / theirs for ours, theirs in pairs),
    }


def serve(tasks):
    """In the job's process: do the task that the command line names, and print its figures."""
    task, *arguments = sys.argv[1:]
    try:
        figures = tasks[task](*arguments)
    except AbsentError as error:
        figures = {"skipped": str(error)}
    print(json.dumps(figures))


def launch(script, *arguments, limit, python=sys.executable, environment=None):
    """The figures of a task, or why it was `skipped` or `failed`."""
    command = [python, "-B", Path(__file__).with_name(script), *map(str, arguments)]
    variables = os.environ | ONE_THREAD | (environment or {})
    variables["BENCHMARK_LAUNCHED"] = str(time.time())
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, env=variables)
    except subprocess.TimeoutExpired:
        return {"failed": f"no answer in {limit:g} s"}
    if done.returncode:
        last_words = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        return {"failed": last_words[-1]}
    return json.loads(done.stdout.splitlines()[-1])
