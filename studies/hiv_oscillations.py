"""How much must the early peak of infectivity dominate for the endemic state to oscillate?

Prints the tables of docs/studies/hiv_oscillations.md, and draws its figure.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
from scipy.optimize import brentq

import mckendrick as mk

CONTACTS = (1, 300)
# Hollingsworth, Anderson and Fraser (2008): 26 : 1 : 7, for 3 months at first and 9 months late.
PUBLISHED = {"peak_end": 0.25, "between": 1 / 7, "rho2": 12 / 9}
ONSETS = {"infected at 15-24": 11.0, "infected at 45-54": 7.7}  # CASCADE (2000), median years
# San Francisco City Clinic cohort (MMWR): prevalence of 4.5% in 1978 and 67.3% in 1984.
EARLY_GROWTH = (math.log(67.3 / 32.7) - math.log(4.5 / 95.5)) / 6


def by_share(**values: float) -> mk.Model:
    """`hiv_infection_age`, in which `late` is the share of R0 that comes after the early peak.

    `between` is the infectivity before the onset of symptoms, relative to that after it.
    """
    base = mk.load("hiv_infection_age")
    parameters = {k: x for k, x in base.parameters.items() if k not in ("plateau", "asymptomatic")}
    definitions = {
        "h": "mu + rho1",
        "early": "peak * (1 - exp(-h * peak_end)) / h",
        "later": "between * (exp(-h * peak_end) - exp(-h * onset)) / h"
        " + exp(-h * onset) / (mu + rho2)",
        "plateau": "late / (1 - late) * early / later",
        "asymptomatic": "between * plateau",
    }
    return mk.Model(
        time_unit=base.time_unit,
        parameters={**parameters, "late": 0.0, "between": 0.0, **values},
        compartments=base.compartments,
        definitions={**base.definitions, **definitions},
        flows=base.flows,
        initial=base.initial,
    )


def published(onset: float) -> mk.Model:
    """The published ratios of infectivity, with contacts that give San Francisco's growth."""
    model = by_share(**PUBLISHED, onset=onset, late=0.5)
    plateau = mk.equilibria(model, roots=0)[0].values["plateau"]
    odds = model.parameters["peak"] * 7 / 26 / plateau
    model = model.with_parameters(late=odds / (1 + odds))
    contacts = brentq(
        lambda x: mk.r0(model.with_parameters(contacts=x)).growth_rate - EARLY_GROWTH, 2, 50
    )
    return model.with_parameters(contacts=contacts)


def hopf_points(model: mk.Model) -> list[mk.Bifurcation]:
    diagram = mk.bifurcate(model, "contacts", *CONTACTS, rtol=1e-6)
    return [point for point in diagram.points if point.kind == "hopf"]


def draw_region(axes, model: mk.Model, label: str, colour: str) -> None:
    """Each Hopf curve leaves the line late = 0 and comes back to it."""
    reached: list[float] = []
    for point in hopf_points(model):
        if any(math.isclose(point.parameter, x, rel_tol=1e-4) for x in reached):
            continue
        curve = point.curve("late", 0, 0.9, rtol=1e-6)
        contacts, late = curve.parameters["contacts"], 100 * curve.parameters["late"]
        axes.fill(contacts, late, color=colour, alpha=0.55, lw=0, label=None if reached else label)
        reached += [contacts[0], contacts[-1]]
        periods = 2 * math.pi / curve.frequency
        print(
            f"{label}: contacts {contacts.min():.3g} to {contacts.max():.3g}, late share up to "
            f"{late.max():.2g}%, periods {periods.min():.3g} to {periods.max():.3g}; {curve.ends}"
        )


def main() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    draw_region(left, by_share(), "example: 6-month peak, plateau only", "#999999")
    for (label, onset), colour in zip(ONSETS.items(), ("#0072B2", "#D55E00"), strict=True):
        draw_region(left, by_share(**PUBLISHED, onset=onset), label, colour)
        model = published(onset)
        contacts, late = model.parameters["contacts"], 100 * model.parameters["late"]
        left.plot(contacts, late, "o", color=colour)
        paper = mk.theory(model)["thieme_castillo_chavez"]
        print(
            f"  published: contacts {contacts:.3g}, late share {late:.3g}%, "
            f"R0 {paper.values['r0']:.3g}, deviation {paper.values['deviation']:.3g}, "
            f"{len(hopf_points(model))} Hopf points at any contacts, met: "
            f"{[name for name, result in paper.results.items() if result.holds]}"
        )
    left.text(contacts * 1.25, late * 0.85, "published values", va="center")
    left.set_yscale("symlog", linthresh=1)
    left.set(
        xscale="log", xlim=(1.5, 30), ylim=(0, 100), title="Where the endemic state is unstable"
    )
    left.set(xlabel="partners a year", ylabel="share of R0 after the early peak (%)")
    left.set_xticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"])
    left.set_yticks([0, 1, 3, 10, 30, 100], ["0", "1", "3", "10", "30", "100"])
    left.minorticks_off()
    left.legend(loc="center right", bbox_to_anchor=(1, 0.66), frameon=False, fontsize=9)

    model = by_share()
    diagram = mk.bifurcate(model, "contacts", 2, 7)
    orbits = next(point for point in diagram.points if point.kind == "hopf").orbits()
    for branch in (x for x in diagram.branches if x.kind == "endemic"):
        right.plot(branch.parameter, branch.totals["I"], "k-" if branch.stable else "k--")
    x = [orbit.parameter for orbit in orbits]
    for summary, style in (("minimum", "-"), ("mean", ":"), ("maximum", "-")):
        y = [getattr(orbit, summary)["totals"]["I"] for orbit in orbits]
        right.plot(x, y, style, color="#009E73", label=f"orbit: {summary}" * (style == ":") or None)
    right.plot([], [], color="#009E73", label="orbit: least and most")
    right.plot([], [], "k", label="equilibrium")
    right.set(
        xlim=(2, 7),
        xlabel="partners a year",
        ylabel="infected",
        title="The example with no late share",
    )
    right.legend(loc="lower right", bbox_to_anchor=(1, 0.02), frameon=False, fontsize=9)
    print([(x.kind, x.parameter, x.criticality) for x in diagram.points], orbits.changes)
    for contacts in (3.0, 3.4, 4.0, 4.4):
        orbit = orbits.at(contacts, rtol=1e-6)[0]
        state = mk.equilibria(model.with_parameters(contacts=contacts), roots=0)[-1]
        low, mean, high = (x["totals"]["I"] for x in (orbit.minimum, orbit.mean, orbit.maximum))
        print(
            f"contacts {contacts}: period {orbit.period:.2f}, infected {low:.0f} to {high:.0f}, "
            f"mean {mean:.0f}, equilibrium {state.totals['I']:.0f}, stable {orbit.stable}"
        )
    figure.savefig(Path(__file__).parents[1] / "docs/studies/hiv_oscillations.png", dpi=110)


if __name__ == "__main__":
    main()
