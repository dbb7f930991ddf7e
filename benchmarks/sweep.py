"""A sweep of R0 on one core and on two, and its peak memory in one process.

Usage, on Linux: python benchmarks/sweep.py [POINTS]
"""

import os
import subprocess
import sys
import time

_ROUNDS = 10  # in turns, since a shared machine's speed drifts within minutes


def sweep(points, workers, seed=0):
    """The seconds and the peak megabytes of the whole command."""
    options = f"--vary contacts=1:4 --latin {points} --workers {workers} --seed {seed}"
    command = [sys.executable, "-m", "mckendrick", "sweep", "hiv_age_duration", *options.split()]
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert not status
    return time.perf_counter() - began, usage.ru_maxrss / 1e3


count = int(sys.argv[1]) if sys.argv[1:] else 10_000
one = two = 0.0
for seed in range(_ROUNDS):
    took, peak = sweep(count // _ROUNDS, 1, seed)
    one, two = one + took, two + sweep(count // _ROUNDS, 2, seed)[0]
print(f"{count} points: {one:.0f} s on one core, {two:.0f} s on two: {one / two:.2f}", flush=True)
print(f"{peak:.0f} MB for {count // _ROUNDS} points, {sweep(count, 1)[1]:.0f} MB for {count}")
