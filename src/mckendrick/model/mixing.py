"""Who forms partnerships with whom, as the rate at which one person meets one given other.

Partnerships balance exactly when that rate is the same from both sides, as it is here by its form.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from mckendrick.errors import InputError, suggest
from mckendrick.expressions import graph
from mckendrick.expressions.algebra import gathered
from mckendrick.expressions.graph import ONE, ZERO, A, B, Node, add_all, apply, const
from mckendrick.model.groups import Place, Term, of_other, plain
from mckendrick.model.lowering import Scope
from mckendrick.model.parts import Mixing

_MARRIAGES: dict[str, Callable[[Node, Node], Node]] = {
    "harmonic": lambda x, y: x * y * 2 / (x + y),
    "geometric": lambda x, y: apply("sqrt", x * y),
    "minimum": lambda x, y: apply("min", x, y),
}
_READY = ("between", "marriage", "like_with_like", "like_share", "age_share", "age_sd", "age_gap")


@dataclass(frozen=True)
class Partners:
    """A user's own mixing `function`, with the terms that its axioms speak of."""

    population: Term
    activity: Term
    function: Term


def _check_keys(part: Mixing, dimensions: Mapping[str, tuple[str, ...]]) -> None:
    given = [key for key in _READY if getattr(part, key) is not None]
    if part.function is not None and given:
        raise InputError(
            f"`{given[0]}` does not go with your own `function`", "Remove one of them."
        )
    for key, needs in {
        "marriage": "between",
        "like_with_like": "like_share",
        "like_share": "like_with_like",
        "age_share": "age_sd",
        "age_sd": "age_share",
        "age_gap": "age_sd",
    }.items():
        if key in given and needs not in given:
            raise InputError(f"`{key}` needs `{needs}`", "Add it.")
    for name in filter(None, (part.between, part.like_with_like)):
        if name not in dimensions:
            raise InputError(f"unknown dimension '{name}'", suggest(name, dimensions, "dimensions"))
    if part.between:
        if len(sexes := dimensions[part.between]) != 2 or part.between == part.like_with_like:
            raise InputError(
                f"partners cannot be between the groups of {part.between}",
                "Name a dimension with two groups, other than that of like_with_like.",
            )
        if part.marriage not in (None, *_MARRIAGES, *sexes):
            remedy = suggest(part.marriage or "", [*_MARRIAGES, *sexes], "marriage functions")
            raise InputError(f"unknown marriage function '{part.marriage}'", remedy)


class _Market:
    """Partnerships among the people who agree in the dimensions `within`."""

    def __init__(self, scope: Scope, part: Mixing, people: Term, within: tuple[str, ...]) -> None:
        self.scope, self.part, self.people, self.within = scope, part, people, within
        self.axes = (*within, *filter(None, [part.between]))

    def _opposite(self, place: Place) -> dict[str, str]:
        """The groups in which someone of this place finds partners."""
        found = {axis: place[axis] for axis in self.within}
        if sex := self.part.between:
            found[sex] = next(x for x in self.scope.groups.dimensions[sex] if x != place[sex])
        return found

    def _offered(self, rate: Term, place: Place) -> Node:
        """The density of partnerships that those groups seek."""
        members = self.scope.groups.places(self.people.axes, self._opposite(place))
        return add_all(rate.at(x) * self.people.at(x) for x in members)

    def supply(self, rate: Term, core: Term | None = None) -> Term:
        """The partnerships on offer to each person, weighted by a `core` in a and b."""

        def node(place: Place) -> Node:
            field, partner = self._offered(rate, place), self._opposite(place)
            if core is None:
                return gathered([graph.integral(field)]) if "a" in self.people.uses else field
            both = {**place, **{of_other(axis): label for axis, label in partner.items()}}
            return graph.kernel(core.at(both), field)

        return self.scope.groups.term(self.axes, node, {})

    def agreed(self, rate: Term) -> Term:
        """The rate at which people do find partners, once the sexes have come to terms."""
        if not (sex := self.part.between):
            return rate
        offered = self.supply(rate)

        def node(place: Place) -> Node:
            labels = self.scope.groups.dimensions[sex]
            sought = {x: offered.at(self._opposite({**place, sex: x})) for x in labels}
            rule = self.part.marriage or "harmonic"
            pairs = sought[rule] if rule in sought else _MARRIAGES[rule](*sought.values())
            return pairs / sought[place[sex]]

        return self.scope.lifted(Node.__mul__, rate, self.scope.groups.term(self.axes, node, {}))

    def paired(self, mine: Term, theirs: Term, core: Term) -> Term:
        def allowed(place: Place) -> Node:
            return const(all(place[of_other(x)] == y for x, y in self._opposite(place).items()))

        mask = self.scope.groups.term([*self.axes, *map(of_other, self.axes)], allowed, {})
        other = self.scope.other(theirs)
        factors = mask, mine, other, core
        return self.scope.groups.factored(lambda m, x, y, c: m * x * y * c, "***", *factors)

    def rate(self, activity: Term, by_age: tuple[Term, Term] | None) -> Term:
        """First a share of each person's partners by age, then the rest in proportion to supply."""
        lifted, left, first = self.scope.lifted, self.agreed(activity), plain(ZERO)
        if by_age:
            share, core = by_age
            wanted = lifted(Node.__mul__, left, share)
            # Half of the scaling on each side keeps the rate symmetric.
            side = lifted(lambda x, y: x / apply("sqrt", y), wanted, self.supply(wanted, core))
            first = self.paired(side, side, core)
            unmet = lifted(lambda x, y, z: x - y * z, left, side, self.supply(side, core))
            left = lifted(lambda x: apply("max", x, 0), unmet)
        offered = self.supply(left)
        if by_age and self.part.between:  # equal for the sexes, unless some were given too many
            mean = lambda x: (offered.at(x) + offered.at(self._opposite(x))) / 2  # noqa: E731
            offered = self.scope.groups.term(self.axes, mean, {})
        rest = self.paired(lifted(Node.__truediv__, left, offered), left, plain(ONE))
        return self.scope.groups.factored(Node.__add__, "+", first, rest)


def _preference(scope: Scope, part: Mixing, terms: Mapping[str, Term]) -> Term:
    for key in ("age_sd", "age_gap"):
        if key in terms and (terms[key].uses or terms[key].axes):
            raise InputError(f"`{key}` must be a number", "Use parameters only.")
    gap = terms.get("age_gap", plain(ZERO))
    if "age_gap" in terms:
        if not part.between:
            raise InputError("`age_gap` needs `between`", "Add it.")
        first, second = (scope.terms[x] for x in scope.groups.dimensions[part.between])
        gap = scope.lifted(lambda x, younger, older: x * (older - younger), gap, first, second)

    def bell(gap: Node, sd: Node) -> Node:
        return apply("exp", apply("pow", (A - B - gap) / sd, 2) * -0.5)

    return scope.lifted(bell, gap, terms["age_sd"])


def meeting_rate(scope: Scope, name: str, part: Mixing, terms: Mapping[str, Term]) -> Term:
    """`terms` holds the meaning of each of the part's expressions."""
    _check_keys(part, scope.groups.dimensions)  # type: ignore[arg-type]
    people, activity = terms["population"], terms["activity"]
    if not any("state" in node.free for node in people.cells.values()):
        raise InputError(
            "the population holds no compartment", 'Name who takes part, as in "S + I".'
        )
    for key, term in terms.items():
        clocks = {"tau"} | ({"b"} if key != "function" else set())
        clocks |= set() if "a" in people.uses else {"a", "b"}
        if clock := next((x for x in term.uses if x in clocks), None):
            raise InputError(
                f"`{key}` uses {term.through(clock)}, which the population does not have",
                'Make the population a density by age, as in "S + I", and use only a.',
            )
        own = (*people.axes, *map(of_other, people.axes * (key == "function")))
        needed = {*term.axes, *filter(None, (part.between, part.like_with_like))}
        if missing := needed - {*own}:
            raise InputError(
                f"the population does not differ by {min(missing).rstrip(chr(39))}",
                'Give it for each group, as in "S + I"; total(...) sums over the groups.',
            )
    if "age_sd" in terms and "a" not in people.uses:
        raise InputError("the population has no age to prefer", 'Write it as "S + I", say.')
    if "function" in terms:
        rate = scope.lifted(
            lambda x, y, z: x * y / z, activity, terms["function"], scope.other(people)
        )
    else:
        by_age = (
            (terms["age_share"], _preference(scope, part, terms)) if "age_sd" in terms else None
        )
        like = terms.get("like_share", plain(ZERO))
        common = scope.lifted(lambda x, share: x * (ONE - share), activity, like)
        rate = _Market(scope, part, people, ()).rate(common, by_age)
        if part.like_with_like:
            market = _Market(scope, part, people, (part.like_with_like,))
            reserved = market.rate(scope.lifted(Node.__mul__, activity, like), by_age)
            rate = scope.groups.factored(Node.__add__, "+", rate, reserved)
    uses = {key: name for term in terms.values() for key in term.uses}
    return replace(rate, uses=uses | ({"b": name} if "a" in people.uses else {}))
