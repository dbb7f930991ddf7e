"""How often the 95% intervals of fits hold the values that made the data.

The data come from closed forms and from SciPy's solver, not from mckendrick.
Usage: python benchmarks/intervals.py [sera|counts] [REPEATS]
"""

import sys
from collections import Counter

import numpy as np
from scipy.integrate import solve_ivp

import mckendrick as mk

AGES = np.arange(1.5, 40, 3)


def sera(random):
    """Waning immunity, by age, in 60 people at each of 13 ages."""
    force, waning = 0.2, 0.04
    shares = force / (force + waning) * -np.expm1(-(force + waning) * AGES)
    rows = {"age": AGES, "pos": random.binomial(60, shares), "n": np.full(len(AGES), 60)}
    survey = {"kind": "prevalence", "share": "R / (S + R)", "positive": "pos", "tested": "n"}
    model = mk.Model(
        age=(0, 40),
        parameters={"force": 0.1, "waning": 0.01},
        compartments={name: {"clocks": ["age"]} for name in "SR"},
        definitions={"plateau": "force / (force + waning)"},
        flows=[
            {"to": "S", "births": 1},
            {"from": "S", "to": "R", "rate": "force"},
            {"from": "R", "to": "S", "rate": "waning"},
        ],
        fit={"force": [0.01, 2], "waning": [0, 1]},
        data={"sera": survey | {"values": rows}},
    )
    return model, {"force": force, "waning": waning, "plateau": force / (force + waning)}


def counts(random):
    """Sixteen weeks of an SIR outbreak, of which a tenth is reported."""
    beta, gamma, days = 0.4, 0.25, 7 * np.arange(17)

    def change(_, x):
        return [-beta * x[0] * x[1] / 1e4, (beta * x[0] / 1e4 - gamma) * x[1]]

    left = solve_ivp(change, (0, 112), [9990, 10], "DOP853", days, rtol=1e-10, atol=1e-10).y[0]
    rows = {"day": days[:-1], "n": random.poisson(-0.1 * np.diff(left))}
    reports = {"kind": "counts", "flow": "cases", "count": "n", "time": "day", "reported": 0.1}
    model = mk.Model(
        parameters={"beta": 0.5, "gamma": 0.3},
        compartments={"S": {}, "I": {"infected": True}, "R": {}},
        flows=[
            {"name": "cases", "from": "S", "to": "I", "rate": "beta * I / 1e4"},
            {"from": "I", "to": "R", "rate": "gamma"},
        ],
        initial={"S": 9990, "I": 10},
        fit={"beta": [0.1, 2], "gamma": [0.02, 1.5]},
        data={"reports": reports | {"values": rows}},
    )
    return model, {"beta": beta, "gamma": gamma, "r0": beta / gamma, "growth_rate": beta - gamma}


if __name__ == "__main__":
    study = {"sera": sera, "counts": counts}[sys.argv[1] if sys.argv[1:] else "sera"]
    repeats, held = int(sys.argv[2]) if sys.argv[2:] else 200, Counter()
    for seed in range(repeats):
        model, truth = study(np.random.default_rng(seed))
        fit = mk.fit(model, starts=1, progress=False)
        for name, value in truth.items():
            low, high = {**fit.parameters, **fit.derived}[name].interval
            held[name] += (low is None or low <= value) and (high is None or value <= high)
    chance = 100 * (0.95 * 0.05 / repeats) ** 0.5
    print(f"{repeats} data sets; the standard error of each share is {chance:.1f}%")
    for name, count in held.items():
        print(f"{name:12} {count / repeats:.1%}")
