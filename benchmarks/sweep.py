"""A sweep of R0 on one core and on two, and the peak memory of its largest process.

Usage, on Linux: python benchmarks/sweep.py [POINTS]
"""

import os
import subprocess
import sys
import time


def sweep(points, workers):
    command = f"-m mckendrick sweep hiv_age_duration --vary contacts=1:4 --latin {points}"
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *command.split(), "--workers", str(workers)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert not status
    took = time.perf_counter() - began
    print(f"{points} points on {workers}: {took:.0f} s, {usage.ru_maxrss / 1e3:.0f} MB", flush=True)
    return took


count = int(sys.argv[1]) if sys.argv[1:] else 10_000
sweep(count // 10, 2)
print(f"Two cores are {1 / sweep(count, 2) * sweep(count, 1):.2f} times as fast.")
