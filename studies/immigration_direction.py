"""Which way does the HIV model with immigration bifurcate, also with two sexes or risk groups?

Prints the table of docs/studies/immigration_direction.md, and draws its figure.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import mckendrick as mk

FALLS = (0.0, 0.03, 0.06, 0.12)  # of infectiousness, per year of the infected person's age
WIDTHS = {"like ages": 8.0, "any age": 1e6}  # years within which partners are preferred


def community(groups: dict[str, float], force, **values: float) -> mk.Model:
    """`hiv_immigration` in `groups`, each with its share of the immigrants. `force` gives the
    force of infection on a group, over the contact law."""
    base = mk.load("hiv_immigration")
    compartments, flows = {}, []
    for group, share in groups.items():
        healthy, infected = f"U{group}", f"I{group}"
        compartments |= {healthy: base.compartments["U"], infected: base.compartments["I"]}
        flows += [
            mk.Flow(to=healthy, inflow=f"{share} * 100 * exp(-((a - 24) / 7)**2)"),
            mk.Flow(from_=healthy, to=infected, rate=f"sigma * ({force(group)})"),
            mk.Flow(from_=infected, rate="gamma"),
            mk.Flow(from_=[healthy, infected], rate="mu"),
        ]
    definitions = {name: base.definitions[name] for name in ("mu", "gamma", "sigma", "theta")}
    definitions |= {f"P{group}": f"total(U{group}) + total(I{group})" for group in groups}
    definitions["P"] = " + ".join(f"total({name})" for name in compartments)
    definitions["transmission"] = f"{base.definitions['transmission']} * exp(-fall * (b - 24))"
    return mk.Model(
        time_unit="year",
        age=base.age,
        # Contacts are all but constant, which favours a backward bifurcation most.
        parameters={**base.parameters, "alpha0": 100.0, "fall": 0.0, **values},
        compartments=compartments,
        definitions=definitions,
        flows=flows,
    )


def one_group(**values: float) -> mk.Model:
    return community({"": 1}, lambda _: "contact(I, theta * transmission) / P", **values)


def two_sexes(**values: float) -> mk.Model:
    """Men are 5 years older than their partners, and infect them twice as readily."""

    def force(sex: str) -> str:
        other, gap, risk = ("m", 5, 2) if sex == "f" else ("f", -5, 1)
        theta = f"(0.2 + exp(-((a + {gap} - b) / width)**2))"
        return f"2 * {risk} * contact(I{other}, {theta} * transmission) / P"

    return community({"f": 0.5, "m": 0.5}, force, **values)


def risk_groups(**values: float) -> mk.Model:
    """A fifth of the immigrants have 5 times the partners; groups mix in proportion to that."""

    def force(group: str) -> str:
        infected = "5 * contact(Ih, theta * transmission) + contact(Il, theta * transmission)"
        return f"{5 if group == 'h' else 1} * ({infected}) / (5 * Ph + Pl)"

    return community({"h": 0.2, "l": 0.8}, force, **values)


def onset(model: mk.Model, low: float = 0.99) -> tuple[float, mk.Diagram]:
    """The change of R0 along the endemic branch, per unit of prevalence, where it starts."""
    critical = model.parameters["beta"] / mk.r0(model).value
    diagram = mk.bifurcate(model, "beta", low * critical, 1.01 * critical, rtol=1e-6)
    point = next(x for x in diagram.points if x.kind == "transcritical")
    return point.coefficient * sum(point.totals.values()), diagram


def main() -> None:
    print(f"hiv_immigration as shipped: {onset(mk.load('hiv_immigration'))[0]:.3f}")
    end = onset(one_group(fall=0.06), low=0.5)[1].elimination
    print(f"one group, like ages, fall 0.06: endemic states down to R0 = {end.r0:.3f}")
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    structures = {"one group": one_group, "two sexes": two_sexes, "risk groups": risk_groups}
    colours = "#0072B2", "#D55E00", "#009E73"
    for (name, build), colour in zip(structures.items(), colours, strict=True):
        for (mixing, width), style in zip(WIDTHS.items(), ("o-", "s--"), strict=True):
            slopes = [onset(build(fall=fall, width=width))[0] for fall in FALLS]
            print(name, mixing, *(f"{slope:.2f}" for slope in slopes), sep=" | ", flush=True)
            axes.plot(FALLS, slopes, style, color=colour, label=f"{name}, {mixing}")
    axes.axhline(0, color="k", lw=0.8)
    axes.set_xlabel("fall of infectiousness per year of age")
    axes.set_ylabel("change of R0 per unit of prevalence")
    axes.set_title("Forward above the line, backward below")
    axes.legend(frameon=False, fontsize=9)
    figure.savefig(Path(__file__).parents[1] / "docs/studies/immigration_direction.png", dpi=110)


if __name__ == "__main__":
    main()
