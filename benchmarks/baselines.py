"""What modellers write by hand today, written as fast as NumPy and SciPy readily allow.

Every coefficient is tabulated once, and contact kernels are summed by their factors.
"""

import numpy as np
from scipy.integrate import solve_ivp


def lattice(contacts=2.0, step=1 / 8, until=30):
    """hiv_age_duration by first-order steps along the characteristics: S, I and A at each."""
    n = round(60 / step)
    a, tau = 15 + step * (np.arange(n) + 0.5), step * (np.arange(n)[:, None] + 0.5)
    mu = 0.002 + 0.0001 * np.exp(0.08 * a)
    gamma = 2 * tau / (12 - 0.1 * (a - tau - 15)) ** 2
    infectivity = 0.3 * np.where(tau < 0.25, 8.0, 1.0) * np.exp(-(a - 15) / 10)
    stays, lives = np.exp(-step * (mu + gamma)), np.exp(-step * (mu + 0.3 + 0.1 * tau))
    progresses = (1 - stays) * gamma / (mu + gamma)
    free = 1000 * step * np.exp(-0.002 * (a - 15) - (np.exp(0.08 * a) - np.exp(1.2)) / 800)
    well, infected, ill = 0.7 * free, np.zeros((n, n)), np.zeros((n, n))
    infected[0] = 0.3 * free
    totals = [(well.sum(), infected.sum(), 0.0)]
    for _ in range(round(until / step)):
        force = contacts * (infectivity * infected).sum() / sum(totals[-1][:2])
        force = force * (1 - (a - 15) / 200)
        leaving = well * -np.expm1(-step * (mu + force))
        cases = (progresses * infected).sum(axis=0)
        infected[1:, 1:] = (infected * stays)[:-1, :-1]
        ill[1:, 1:] = (ill * lives)[:-1, :-1]
        infected[0, 1:], ill[0, 1:] = (leaving * force / (mu + force))[:-1], cases[:-1]
        well[1:], well[0], infected[0, 0] = (well - leaving)[:-1], 1000 * step, 0
        totals.append((well.sum(), infected.sum(), ill.sum()))
    return np.array(totals)


def _classes(change, start, births, width, until, rtol):
    """People by time, compartment and class. All age at the rate 1 / width."""

    def whole(_, flat):
        people = flat.reshape(start.shape)
        rates = change(*people) - people / width
        rates[:, 1:] += people[:, :-1] / width
        rates[0, 0] += births
        return rates.ravel()

    times, small = np.linspace(0, until, 201), 1e-3 * rtol * start.max()
    found = solve_ivp(whole, (0, until), start.ravel(), t_eval=times, rtol=rtol, atol=small)
    return found.y.T.reshape(-1, *start.shape)


def measles_classes(beta=900.0, width=1 / 12, until=50):
    edges = np.linspace(0, 75, round(75 / width) + 1)
    school = 1.0 * ((edges[1:] > 5.001) & (edges[1:] < 15.001))
    young = -6 * np.diff(np.exp(-edges / 6))

    def change(well, latent, ill, immune):
        everyone = well.sum() + latent.sum() + ill.sum() + immune.sum()
        cases = beta / everyone * (0.5 * ill.sum() + 4 * (school @ ill) * school) * well
        onsets, recoveries = 365 / 8 * latent, 365 / 5 * ill
        return np.array([-cases, cases - onsets, onsets - recoveries, recoveries])

    start = np.array([998 * young, 0 * young, 2 * young, 1000 * (width - young)])
    return _classes(change, start, 1000, width, until, 1e-7).sum(axis=2)


def sis_classes(beta=1.2, width=1 / 12, until=20, rtol=1e-7):
    """The infected in five-year bands, at the end."""
    n = round(80 / width)
    recovery = 0.2 + 0.01 * width * (np.arange(n) + 0.5)

    def change(well, ill):
        net = beta * ill.sum() / (well.sum() + ill.sum()) * well - recovery * ill
        return np.array([-net, net])

    start = np.outer([0.99, 0.01], np.full(n, 1 / n))
    return _classes(change, start, 1 / 80, width, until, rtol)[-1, 1].reshape(16, -1).sum(axis=1)
