"""Models that exist only to be timed."""

import numpy as np

import mckendrick as mk


def in_groups(count, contacts=2.0):
    """SIS with age in so many groups, with proportionate mixing, which has rank 1."""
    compartment = {"clocks": ["age"], "groups": ["risk"]}
    return mk.Model(
        age=(15, 75),
        groups={"risk": count},
        parameters={"contacts": contacts},
        compartments={"S": compartment, "I": {**compartment, "infected": True}},
        mixing={"met": {"population": "S + I", "activity": f"contacts * (0.5 + risk / {count})"}},
        flows=[
            {"to": "S", "births": 1},
            {"from": "S", "to": "I", "rate": "0.3 * contact(I, met)"},
            {"from": "I", "to": "S", "rate": "0.1 + 0.004 * a"},
            {"from": ["S", "I"], "rate": "0.002 + 1e-4 * exp(0.08 * a)"},
        ],
        initial={"S": 0.99, "I": 0.01},
    )


def by_single_years(q=0.05):
    """SEIR with a made-up 85 by 85 contact matrix of full rank, and a single-year life table."""
    ages, random = np.arange(85), np.random.default_rng(0)
    gap = np.abs(ages - ages[:, None])
    contacts = (0.05 + np.exp(-gap / 2) + 0.2 * np.exp(-np.abs(gap - 28) / 4)) * (1 - ages / 150)
    contacts *= random.uniform(0.8, 1.2, contacts.shape)
    deaths = 1e-4 * np.exp(0.085 * np.arange(101)) + 0.004 * np.exp(-np.arange(101))
    return mk.Model(
        time_unit="year",
        age=(0, 105),
        parameters={"q": q},
        tables={
            "mu": mk.Table(kind="mortality", ages=list(range(101)), values=deaths.tolist()),
            "met": mk.Table(
                kind="contacts",
                ages=ages.tolist(),
                values=contacts.tolist(),
                population="N",
                participant="rows",
            ),
        },
        compartments={x: {"clocks": ["age"], "infected": x in "EI"} for x in "SEIR"},
        definitions={"N": "S + E + I + R"},
        flows=[
            {"to": "S", "births": 1000},
            {"from": "S", "to": "E", "rate": "365 * q * contact(I, met)"},
            {"from": "E", "to": "I", "rate": 365 / 8},
            {"from": "I", "to": "R", "rate": 365 / 7},
            {"from": list("SEIR"), "rate": "mu"},
        ],
    )
