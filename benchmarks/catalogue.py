"""The jobs, what each is timed against, and the largest ratio wanted."""

from dataclasses import dataclass, field
from pathlib import Path

from inputs import CONTACTS, MODELS, PUBLISHED


@dataclass(frozen=True)
class Job:
    """`task` is done with `model`, a file or a shipped example, at new values of `varied`."""

    model: Path | str
    varied: str | None
    baseline: str
    goal: float
    task: str = "simulate"
    options: dict = field(default_factory=dict)  # of simulate
    parameters: dict = field(default_factory=dict)
    needs: Path | None = None


def _own(name, varied, baseline, goal, **keys):
    keys.setdefault("options", {"until": 300, "every": 1})
    return Job(MODELS / f"{name}.toml", varied, baseline, goal, **keys)


def _published(name, varied, *, until, baseline="lattice", goal=30, **keys):
    path = PUBLISHED / f"{name}.toml"
    options = {"until": until, "every": 1}
    return Job(path, varied, baseline, goal, options=options, needs=path, **keys)


_HIV = "hiv_age_duration"

RACE = {
    "seir": _own("seir", "beta", "seir(1)", 0.2),
    "seir_gamma": _own("seir_gamma", "beta", "seir(3)", 0.3),
    "wide_gamma": _own("wide_gamma", "beta", "seir(3)", 1),
    "outbreak": _own("outbreak", "q", "outbreak(1)", 0.5, needs=CONTACTS),
    "outbreak_gamma": _own("outbreak_gamma", "q", "outbreak(3)", 1, needs=CONTACTS),
    "cholera": _own("cholera", "beta", "cholera", 0.5, options={"until": 7300, "every": 100}),
    "rsv": _published("rsv_groups", "base", until=520, baseline="rsv_groups", goal=0.5),
    "school_years": _own(
        "school_years", "school", "school_years", 1, options={"until": 3650, "every": 365}
    ),
    "measles": Job("measles", "beta", "classes", 0.15, options={"until": 50, "every": 1}),
    "hiv": Job(_HIV, "contacts", "lattice", 1, options={"until": 30, "every": 1, "rtol": 1e-6}),
    "likelihood": _own(
        "weekly_fit",
        "beta",
        "seir(3)",
        0.04,
        task="likelihood",
        parameters={"beta": 0.4, "seed": 20.0, "rho": 0.3, "k": 20.0},
    ),
    "r0": Job(_HIV, "contacts", "lattice", 0.05, task="r0"),
    "growth_rate": Job("medfly", "maturity", "lattice", 0.03, task="growth_rate"),
    "equilibria": Job(_HIV, "contacts", "lattice", 6, task="equilibria"),
}

REAL = {
    "epp_botswana": _published("epp_botswana", "catch_up", until=47),
    "epp_botswana_clock": _published("epp_botswana_clock", "catch_up", until=47),
    "wpp_india": _published("wpp_india", None, until=80),  # it has no parameters
    "rsv_age": _published("rsv_age", "base", until=520),
    "rsv_age_vaccine": _published("rsv_age_vaccine", "base", until=520),
    "varicella": _published("varicella", "q", until=80, parameters={"c1": 0.9, "c2": 0.9}),
    "influenza": _published(
        "influenza", "q0", until=91, baseline="outbreak(3)", goal=1, task="likelihood"
    ),
}

JOBS = RACE | REAL

# Names among the jobs.
WITH_DIFFRAX = ("seir", "seir_gamma", "outbreak", "outbreak_gamma", "cholera", "measles")
FOR_MEMORY = ("seir_gamma", "outbreak_gamma", "cholera", "measles", "hiv")
FOR_COMPILING = ("seir", "cholera", "hiv")  # explicit steps, implicit steps, life lines
