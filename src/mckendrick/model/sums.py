"""`total` and `contact` in terms of the atoms, with every factor taken out that can be."""

import numpy as np

from mckendrick.errors import InputError
from mckendrick.model import graph
from mckendrick.model.algebra import separate, substitute
from mckendrick.model.graph import CLOCKS, ONE, TAU, A, B, Node, add_all, sample
from mckendrick.model.system import Link, Pool, System

MAX_RANK = 60


def over_durations(pool: Pool, weight: Node) -> Node:
    """The sum of `weight` over the pool's members of one age."""
    if not pool.timed:
        return weight * graph.state(pool.name, pool.aged)

    def group(node: Node) -> str:
        if "tau" not in node.free:
            return "outside"
        return "mixed" if node.free & {"state", "t"} else "inside"

    return add_all(
        term.get("outside", ONE)
        * graph.moment(pool.name, pool.aged, term.get("inside", ONE) * term.get("mixed", ONE))
        for term in separate(weight, group, "mixed")
    )


def total(pool: Pool, weight: Node = ONE) -> Node:
    summed = over_durations(pool, weight)
    return graph.integral(summed) if pool.aged else summed


def flow(system: System, link: Link, rate: Node) -> Node:
    """People per unit time who would take a flow at this rate."""
    if link.source:
        return total(system.pools[link.source], rate)
    return graph.integral(rate) if link.kind == "inflow" else rate


def named_flows(system: System) -> dict[str, Node]:
    """People per unit time in each named flow. Flows of one name are summed."""
    return {
        name: add_all(flow(system, x, x.rate) for x in system.links if x.name == name)
        for name in dict.fromkeys(link.name for link in system.links if link.name)
    }


def _side(node: Node) -> str:
    """Whose clocks a factor reads: the exposed person's, the member's, or both."""
    clocks = node.free & CLOCKS
    if "a" not in clocks:
        return "member" if clocks else "exposed"
    return "exposed" if len(clocks) == 1 else "both"


def contact(pool: Pool, weight: Node, ages: tuple[float, float]) -> Node:
    terms = []
    for term in separate(weight, _side, "both"):
        both = term.get("both", ONE)
        for core, by_duration in _skeleton(both, ages) if "tau" in both.free else [(both, ONE)]:
            member = substitute(term.get("member", ONE) * by_duration, {B: A})
            if "b" in core.free:
                summed = graph.kernel(core, over_durations(pool, member))
            else:
                summed = core * total(pool, member)
            terms.append(term.get("exposed", ONE) * summed)
    return add_all(terms)


def _skeleton(core: Node, ages: tuple[float, float]) -> list[tuple[Node, Node]]:
    """`core` as a sum of f(a, b) * g(tau) to round-off, by cross approximation."""
    refusal = InputError(
        "this contact kernel ties the exposed person's age to the member's tau too closely",
        "Write it as a sum of terms, each a function of a and b times a function of b and tau.",
    )
    if core.free & {"state", "t"}:
        raise refusal
    low, high = ages
    random = np.random.default_rng(0)

    def spread(count: int, span: float) -> np.ndarray:
        near = min(span, 1e5) * 10 ** random.uniform(-6, 0, count)
        return (
            near
            if np.isinf(span)
            else np.where(random.random(count) < 0.2, near, span * random.random(count))
        )

    a, b = low + spread(3000, high - low), low + spread(3000, high - low)
    tau = spread(400, high - low if "b" in core.free else np.inf)
    rest = sample(core, {A: a[:, None], B: b[:, None], TAU: tau}).copy()
    size = np.abs(rest).max()
    terms: list[tuple[Node, Node]] = []
    columns: list[np.ndarray] = []
    rows: list[np.ndarray] = []
    while np.isfinite(size) and len(terms) <= MAX_RANK:
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        if abs(rest[i, j]) <= 1e-13 * size:
            return terms
        if len(terms) and _has_oblique_jump(core):
            break
        f = substitute(core, {TAU: graph.const(tau[j])})
        g = substitute(core, {A: graph.const(a[i]), B: graph.const(b[i])})
        for (earlier_f, earlier_g), column, row in zip(terms, columns, rows, strict=True):
            f, g = f - earlier_f * row[j], g - earlier_g * column[i]
        terms.append((f, g / rest[i, j]))
        columns.append(rest[:, j].copy())
        rows.append(rest[i] / rest[i, j])
        rest -= np.outer(columns[-1], rows[-1])
    raise refusal


def _has_oblique_jump(core: Node) -> bool:
    """Whether a jump or kink moves with both tau and an age: no short sum can follow it."""
    return any(
        node.op in ("lt", "le", "abs", "min", "max", "table") and node.free > {"tau"}
        for node in graph.walk([core])
    )
