"""Each job as a modeller writes it by hand, in NumPy and SciPy.

They give the time to beat, and are not references: classes, chains and the lattice are 1% to 9%
off.
"""

import re
import tomllib
from functools import cache, partial

import numpy as np
from inputs import PUBLISHED, age_bands, needed, one_band
from scipy.integrate import solve_ivp


def chain(mixing, sizes, *, stages, seed):
    """SEIR for 300 days, in bands that do not age, with so many stages in E and in I."""
    exits = np.repeat([stages / 3, stages / 4], stages)[:, None]

    def change(t, y):
        y = y.reshape(-1, len(sizes))
        cases = mixing @ y[1 + stages : -1].sum(axis=0) * y[0]
        out = np.vstack([cases, exits * y[1:-1]])
        return np.vstack([-out[0], out[:-1] - out[1:], out[-1]]).ravel()

    start = np.zeros((2 + 2 * stages, len(sizes)))
    start[0] = sizes * (1 - seed)
    start[1 + stages] = sizes * seed
    return solve_ivp(change, [0, 300], start.ravel(), rtol=1e-6, atol=1e-6, t_eval=np.arange(301))


def seir(stages):
    return chain(*one_band(), stages=stages, seed=1e-5)


def outbreak(stages):
    return chain(*age_bands(), stages=stages, seed=1e-6)


def cholera():
    def change(t, y):
        well, ill, water, immune = y
        cases = 0.5e-5 * water * well
        mu = 1 / 25000
        return [
            4 - cases + immune / 700 - mu * well,
            cases - (0.2 + mu) * ill,
            24 * (ill - water),
            0.2 * ill - (1 / 700 + mu) * immune,
        ]

    start, times = [1e5, 10, 0, 0], np.arange(0, 7301, 100)
    return solve_ivp(change, [0, 7300], start, "LSODA", rtol=1e-8, atol=1e-20, t_eval=times)


def _numbers(text):
    return [float(x) for x in re.findall(r"(?<![\w.])\d[\d.]*", text)]


def _rate(flow):
    """Of the forms x * foi, x / y and x / (y * z)."""
    first, *divisors = _numbers(flow["rate"])
    return first / np.prod(divisors)


@cache
def _rsv_equations():
    """The right side and the start, with every coefficient read from the model file."""
    model = tomllib.loads(needed(PUBLISHED / "rsv_groups.toml").read_text())
    given, names = model["parameters"], list(model["compartments"])
    start = np.array([model["initial"][name] for name in names], float)
    _, *moves, _, deaths = model["flows"]  # all but births and ageing
    steady, infect = np.zeros((2, len(names), len(names)))
    for flow in moves:
        matrix = infect if "foi" in flow["rate"] else steady
        source, target = names.index(flow["from"]), names.index(flow["to"])
        matrix[source, source] -= _rate(flow)
        matrix[target, source] += _rate(flow)

    older = np.array(given["older"])
    ageing = older - np.diag(older.sum(axis=1))
    ageing[-1, -1] -= _rate(deaths)
    _, _, year, factor, second, later = _numbers(model["definitions"]["foi"])
    shedding = {"I1": 1, "I2": second, "I3": later, "I4": later}
    shed = np.array([shedding.get(name, 0) for name in names])
    meet = np.array(given["meet"])
    seed, crowd = given["seed"], np.array(model["definitions"]["crowd"])

    def change(t, y):
        y = y.reshape(start.shape)
        season = 1 + given["swing"] * np.cos(2 * np.pi * (t / year - given["phase"]))
        force = season * given["base"] * factor * (meet @ (shed @ y) + seed * crowd) / y.sum()
        rates = steady @ y + infect @ y * force + y @ ageing
        rates[0, 0] += given["born"]
        return rates.ravel()

    return change, start.ravel()


def rsv_groups():
    """Thirteen compartments in 14 classes for 520 weeks."""
    change, start = _rsv_equations()
    return solve_ivp(change, [0, 520], start, rtol=1e-6, atol=1e-6, t_eval=np.arange(521))


def school_years():
    """Ten years of measles in yearly birth cohorts, the last of which holds the adults' shares."""
    school = 1.0 * np.isin(np.arange(22), range(7, 11))
    y = np.zeros((3, 22))
    y[0, 1:7] = 0.75 / 75
    y[0, 7:11] = 0.02 / 75
    y[2, 1:11] = 1e-4 / 75
    y[:, -1] = [0.02, 0, 1e-4]

    def change(t, y, term):
        well, latent, ill = y.reshape(3, 22)
        anywhere = 2.06 * (ill[:-1].sum() + ill[-1] * (65 - t / 365) / 75)
        at_school = 7.247 * 365 / 285 * term * school * (ill @ school)
        cases = (anywhere + at_school) * well
        births = (np.arange(22) == 0) / 27375
        return np.concatenate([births - cases, cases - latent / 8, latent / 8 - ill / 5])

    days = np.array([0, 105, 120, 210, 225, 315, 365])
    for year in range(10):
        for k in range(6):
            span = 365 * year + days[k : k + 2]
            found = solve_ivp(change, span, y.ravel(), args=(1 - k % 2,), rtol=1e-7, atol=1e-16)
            y = found.y[:, -1].reshape(3, 22)
        end = y.copy()
        y[:, 1:-1] = end[:, :-2]
        y[:, 0] = 0
    return end[0, :-1].sum() + end[0, -1] * 55 / 75


def classes(width=1 / 12, until=50):
    """measles in monthly age classes."""
    n = round(75 / width)
    edges = np.arange(n + 1) * width
    middles = edges[:-1] + width / 2
    school = 1.0 * ((middles > 5) & (middles < 15))
    young = -6 * np.diff(np.exp(-edges / 6))

    def change(t, y):
        well, latent, ill = y = y.reshape(3, n)
        cases = 900 / 75000 * (0.5 * ill.sum() + 4 * school * (school @ ill)) * well
        rates = np.array([-cases, cases - 365 / 8 * latent, 365 / 8 * latent - 73 * ill])
        rates = rates - y / width
        rates[:, 1:] += y[:, :-1] / width
        rates[0, 0] += 1000
        return rates.ravel()

    start = np.r_[998 * young, 0 * young, 2 * young]
    return solve_ivp(change, [0, until], start, rtol=1e-7, atol=1e-12, t_eval=[until])


def lattice(step=0.125, until=30):
    """hiv_age_duration on a first-order lattice."""
    n = round(60 / step)
    middles = (np.arange(n) + 0.5) * step
    a, tau = np.meshgrid(15 + middles, middles, indexing="ij")
    mu = 0.002 + 0.0001 * np.exp(0.08 * (15 + middles))
    gamma = 2 * tau / (12 - 0.1 * np.maximum(a - tau - 15, 0)) ** 2
    keep = np.exp(-step * (mu[:, None] + gamma))
    weight = 0.3 * np.where(tau < 0.25, 8, 1) * np.exp(-(a - 15) / 10)
    alive = 1000 * step * np.exp(-step * (np.cumsum(mu) - mu / 2))
    well, ill = 0.7 * alive, np.zeros((n, n))
    ill[:, 0] = 0.3 * alive
    for _ in range(round(until / step)):
        force = 2 / (well.sum() + ill.sum()) * (1 - middles / 200) * np.vdot(weight, ill)
        cases = well * (1 - np.exp(-step * force))
        ill[1:, 1:] = (ill * keep)[:-1, :-1]
        ill[1:, 0] = cases[:-1]
        ill[0] = 0
        well[1:] = ((well - cases) * np.exp(-step * mu))[:-1]
        well[0] = 1000 * step


BASELINES = {
    "seir(1)": partial(seir, 1),
    "seir(3)": partial(seir, 3),
    "outbreak(1)": partial(outbreak, 1),
    "outbreak(3)": partial(outbreak, 3),
    "cholera": cholera,
    "rsv_groups": rsv_groups,
    "school_years": school_years,
    "classes": classes,
    "lattice": lattice,
}
