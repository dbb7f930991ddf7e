"""Can Inaba's model oscillate, and are its states with a large force of infection stable?

Prints the numbers of docs/studies/inaba_oscillations.md, and draws its figure.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

import mckendrick as mk

# Each is drawn evenly in its logarithm.
RANGES = {
    "R0": (1.05, 100),
    "later": (1e-4, 1),  # infectivity after the peak, relative to that in it
    "peak_end": (0.1, 2),
    "incubation": (5, 15),  # scale of the Weibull time to AIDS
    "shape": (1, 20),
    "decline": (10, 1000),  # years of age in which infectivity falls by a factor e
}
DRAWS = 256


def inaba(**values: float) -> mk.Model:
    """His (2.1) with proportionate mixing and a constant number of contacts."""
    parameters = {"contacts": 1, "later": 1e-3, "peak_end": 0.5, "incubation": 10, "shape": 10}
    return mk.Model(
        time_unit="year",
        age=(15, 75),
        parameters={**parameters, "decline": 1000, **values},
        compartments={
            "S": mk.Compartment(clocks=["age"]),
            "I": mk.Compartment(clocks=["age", "duration"], infected=True),
        },
        definitions={
            "infectivity": "where(tau < peak_end, 1, later) * exp(-(a - 15) / decline)",
            "force": "contacts * total(I, infectivity) / (total(S) + total(I))",
        },
        flows=[
            mk.Flow(to="S", births=1000),
            mk.Flow(from_="S", to="I", rate="force"),
            mk.Flow(from_="I", rate="0.001 + shape / incubation * (tau / incubation)**(shape - 1)"),
            mk.Flow(from_=["S", "I"], rate="0.002 + 0.0001 * exp(0.08 * a)"),
        ],
        initial={"S": "0.99 * disease_free(S)", "I": "0.01 * disease_free(S)"},
    )


def search() -> dict[str, np.ndarray]:
    """The highest endemic state of each draw, judged by the zeros of his determinant (6.17)."""
    low, high = np.log(list(RANGES.values())).T
    rows = []
    for draw in np.exp(qmc.scale(qmc.Sobol(len(RANGES), rng=0).random(DRAWS), low, high)):
        row = dict(zip(RANGES, draw, strict=True))
        model = inaba(**{name: x for name, x in row.items() if name != "R0"})
        model = model.with_parameters(contacts=row["R0"] / mk.r0(model, rtol=1e-5).value)
        state = mk.theory(model, rtol=1e-5)["inaba"].values["endemic_states"][-1]
        row["prevalence"] = state["infected"] / state["population"]
        row["unstable"] = np.nan if state["unstable_roots"] is None else state["unstable_roots"]
        if row["unstable"] != 0:  # the general engine has the last word, and must agree
            count = mk.equilibria(model, rtol=1e-5, roots=0)[-1].unstable_roots
            assert np.isnan(row["unstable"]) or count == row["unstable"], row
            row["unstable"] = count
        rows.append(row)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def main() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    found = search()
    unstable = found.pop("unstable") > 0
    print(f"{unstable.sum()} of {DRAWS} unstable; {(found['R0'] > 10).sum()} have R0 over 10")
    for name, x in found.items():
        print(f"  {name}: {x[unstable].min():.3g} to {x[unstable].max():.3g}")
    for chosen, colour, label in (
        (~unstable, "#BBBBBB", "stable"),
        (unstable, "#D55E00", "unstable"),
    ):
        left.loglog(found["R0"][chosen], found["later"][chosen], ".", color=colour, label=label)
    left.set(xlabel="R0", ylabel="later infectivity, relative to the peak")
    left.set_title("The highest endemic state of each draw")
    left.legend(loc="upper right", framealpha=1)

    diagram = mk.bifurcate(inaba(), "contacts", 1.5, 200, rtol=1e-6)
    print([(x.kind, x.parameter, x.frequency, x.criticality) for x in diagram.points])
    model = inaba(contacts=3)
    hopf = next(x for x in mk.bifurcate(model, "contacts", 2, 3).points if x.kind == "hopf")
    (orbit,) = hopf.orbits().at(3, rtol=1e-6)
    run = mk.simulate(model, until=250, every=0.1, rtol=1e-3)
    infected, last = run["totals"].sel(compartment="I"), slice(250 - orbit.period, None)
    least, most = orbit.minimum["totals"]["I"], orbit.maximum["totals"]["I"]
    print(f"R0 {mk.r0(model).value:.4g}; orbit: {orbit}, infected {least:.1f} to {most:.1f}")
    print("simulated:", *(f"{x.item():.1f}" for x in infected.sel(t=last).quantile([0, 1])))
    right.plot(run["t"], infected, color="#0072B2", label="simulation")
    right.hlines([least, most], 0, 250, "k", ":", label="least and most on the computed orbit")
    right.set(xlabel="years", ylabel="infected", title="An oscillating case", ylim=(0, None))
    right.legend(loc="upper right", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/studies/inaba_oscillations.png", dpi=110)


if __name__ == "__main__":
    main()
