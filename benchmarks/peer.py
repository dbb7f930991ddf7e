"""diffrax on JAX, compiled for each model, on the baselines' equations.

It needs an environment of its own, with diffrax, SciPy and python-calamine. speed.py starts it.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from catalogue import JOBS
from inputs import age_bands, one_band
from timing import in_turns, serve, since_launch

jax.config.update("jax_enable_x64", True)

MOST_APART = 1e-3  # from the baseline's last state, over its largest number


def compiled(change, start, times, *, method, rtol, atol):
    """The solution as a function of a factor on transmission."""

    def solve(factor):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            method,
            t0=0,
            t1=times[-1],
            dt0=None,
            y0=jnp.array(start),
            args=factor,
            saveat=diffrax.SaveAt(ts=jnp.array(times, float)),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
            max_steps=10**6,
        )
        return solution.ys

    return jax.jit(solve)


def chain(mixing, sizes, *, stages, seed):
    exits = np.repeat([stages / 3, stages / 4], stages)[:, None]

    def change(t, y, factor):
        cases = factor * (mixing @ y[1 + stages : -1].sum(axis=0)) * y[0]
        out = jnp.vstack([cases, exits * y[1:-1]])
        return jnp.vstack([-out[0], out[:-1] - out[1:], out[-1]])

    start = np.zeros((2 + 2 * stages, len(sizes)))
    start[0] = sizes * (1 - seed)
    start[1 + stages] = sizes * seed
    return compiled(change, start, np.arange(301), method=diffrax.Tsit5(), rtol=1e-6, atol=1e-6)


def cholera():
    def change(t, y, factor):
        well, ill, water, immune = y
        cases = factor * 0.5e-5 * water * well
        mu = 1 / 25000
        rates = [
            4 - cases + immune / 700 - mu * well,
            cases - (0.2 + mu) * ill,
            24 * (ill - water),
            0.2 * ill - (1 / 700 + mu) * immune,
        ]
        return jnp.array(rates)

    start, times = [1e5, 10.0, 0, 0], np.arange(0, 7301, 100)
    return compiled(change, start, times, method=diffrax.Kvaerno5(), rtol=1e-8, atol=1e-20)


def classes(width=1 / 12):
    edges = np.arange(round(75 / width) + 1) * width
    middles = edges[:-1] + width / 2
    school = 1.0 * ((middles > 5) & (middles < 15))
    young = -6 * np.diff(np.exp(-edges / 6))

    def change(t, y, factor):
        well, latent, ill = y
        cases = factor * 900 / 75000 * (0.5 * ill.sum() + 4 * school * (school @ ill)) * well
        older = jnp.concatenate([jnp.array([[1000.0], [0], [0]]), y[:, :-1] / width], axis=1)
        flows = jnp.array([-cases, cases - 365 / 8 * latent, 365 / 8 * latent - 73 * ill])
        return flows - y / width + older

    start = [998 * young, 0 * young, 2 * young]
    return compiled(change, start, [50.0], method=diffrax.Tsit5(), rtol=1e-7, atol=1e-12)


SOLVERS = {
    "seir": lambda: chain(*one_band(), stages=1, seed=1e-5),
    "seir_gamma": lambda: chain(*one_band(), stages=3, seed=1e-5),
    "outbreak": lambda: chain(*age_bands(), stages=1, seed=1e-6),
    "outbreak_gamma": lambda: chain(*age_bands(), stages=3, seed=1e-6),
    "cholera": cholera,
    "measles": classes,
}


def _check(answer, baseline):
    from baselines import BASELINES

    wanted = BASELINES[baseline]().y[:, -1]
    apart = np.abs(answer[-1].ravel() - wanted).max() / np.abs(wanted).max()
    assert apart < MOST_APART, f"{apart:.0e} from the baseline"


def race(name):
    solve = SOLVERS[name]()

    def run(factor):
        return np.asarray(solve(factor))

    answer = run(1.0)
    figures = {"first": since_launch()}
    _check(answer, JOBS[name].baseline)
    return figures | in_turns(run, JOBS[name].baseline)


if __name__ == "__main__":
    serve({"race": race})
