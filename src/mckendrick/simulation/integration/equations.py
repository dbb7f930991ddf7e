"""A system without durations as ordinary differential equations, in graphs.

The unknowns are numbers of people: at each node for a pool with age, in all for one without, and
then the counters. Every flow takes from one unknown what it gives to another, so people balance
in any Runge-Kutta method. Ageing between panels is not here: `panels` adds it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import ONE, ZERO, A, Node, T, add_all, apply, const, walk
from mckendrick.expressions.landmarks import moment_of
from mckendrick.simulation.integration import inputs
from mckendrick.simulation.integration.inputs import LIFT, LOWER, MEASURE, TRACE, UPPER
from mckendrick.simulation.integration.reading import Reading, dot
from mckendrick.simulation.interface import Tally
from mckendrick.system.system import Link, System

_JUST_AFTER = 1 + 4e-12  # derived: beyond the round-off at which two breakpoints count as one
_MOST_FACTORS = 50
_KEEPS_SIGN = frozenset({"add", "mul", "div", "min", "state", "integral", "kernel", "var"})
_NEVER_NEGATIVE = frozenset({"lt", "le", "eq", "exp", "abs", "sqrt"})

_ENTERED = Tally(lambda _, link: not link.source)
_LEFT = Tally(lambda _, link: not link.target)


def _clock_of(link: Link) -> Node | None:
    return link.pulse and moment_of(link.pulse)[0]


def _at_edge(edges: Node, age: float) -> Node:
    return apply("le", apply("abs", edges - age), inputs.SNAP)


def _non_negative(roots: Iterable[Node], negative_slots: frozenset[str]) -> set[Node]:
    """The nodes whose form shows that they are 0 or more."""
    found: set[Node] = set()
    for node in walk(roots):
        if node.op == "const":
            holds = node.value >= 0
        elif node.op == "slot":
            holds = node.value not in negative_slots
        elif node.op == "table":
            holds = bool((node.value.values >= 0).all())
        elif node.op == "max":
            holds = not found.isdisjoint(node.args)
        elif node.op in ("where", "pow"):
            holds = found.issuperset(node.args[1:] if node.op == "where" else node.args[:1])
        else:
            closed = node.op in _KEEPS_SIGN and found.issuperset(node.args)
            holds = closed or node.op in _NEVER_NEGATIVE
        if holds:
            found.add(node)
    return found


def _factors(rate: Node) -> list[Node]:
    """Whose product has its sign."""
    found: list[Node] = []
    waiting = [rate]
    while waiting:
        node = waiting.pop()
        if node.op in ("mul", "div") and len(found) + len(waiting) < _MOST_FACTORS:
            waiting += node.args
        else:
            found.append(node)
    return found


class Equations:
    """`people` are the inputs for the unknowns, of which the first have `densities` too.

    derivatives   of the unknowns
    increments    what the pulses that are due add to them; none if there is no pulse in time
    transitions   the rate from one pool to another or itself, by their places among the unknowns
    """

    def __init__(self, system: System, tallies: Sequence[Tally]) -> None:
        self.system = system
        self.pools = sorted(system.pools, key=lambda name: not system.pools[name].aged)
        self.place = {name: k for k, name in enumerate(self.pools)}
        aged = [name for name in self.pools if system.pools[name].aged]
        self.densities = [inputs.vector(f"density {k}") for k in range(len(aged))]
        self.people = [inputs.vector(f"people {k}") for k in range(len(aged))]
        counted = [*tallies, _ENTERED, _LEFT]
        unknowns = len(self.pools) + len(counted) + 1  # the last counts those who reach the end
        self.people += [inputs.number(f"people {k}") for k in range(len(aged), unknowns)]
        states = [*self.densities, *self.people[len(aged) :]]
        self.read = Reading(dict(zip(self.pools, states, strict=False)))
        self._steady = [link for link in system.links if _clock_of(link) is not T]
        sudden = [link for link in system.links if _clock_of(link) is T]

        at_ages = {self._age_taken(link) for link in system.links if _clock_of(link) is A}
        self.pulse_ages = sorted(filter(None, at_ages))
        self.transitions = self._transitions(self._steady)
        at_the_end = dot(add_all(self.densities), TRACE * apply("le", inputs.OLDEST, UPPER))
        self.derivatives = [*self._changes(self._steady, counted), at_the_end]
        self.increments = [*self._changes(sudden, counted), ZERO] if sudden else []

    def _is_aged(self, name: str | None) -> bool:
        return name is not None and self.system.pools[name].aged

    def _rate(self, link: Link) -> Node:
        """For a pulse in time, the share that it takes if it is due."""
        if link.pulse is None:
            return self.read(link.rate)
        clock, at = moment_of(link.pulse)
        if clock is A:
            return self.read(substitute(link.share, {A: const(at)}))
        due = apply("lt", inputs.SINCE, at) * apply("le", at, inputs.UPTO)
        return due * self.read(substitute(link.share, {T: const(at * _JUST_AFTER + 1e-300)}))

    def _age_taken(self, link: Link) -> float | None:
        """The age of all who take the link, if they have but one."""
        if _clock_of(link) is A:
            assert link.pulse
            return moment_of(link.pulse)[1]
        return None if self._is_aged(link.source) or link.kind == "inflow" else self.system.ages[0]

    def _taking(self, links: Iterable[Link]) -> Node:
        """The people who take some links that have the same `_age_taken`, by node if they differ
        in age. The rates out of one pool are added first."""
        rates: dict[Node, list[Node]] = defaultdict(list)
        for link in links:
            if link.source is None:
                exposed = MEASURE if link.kind == "inflow" else ONE
            elif _clock_of(link) is A:
                outlet = TRACE * _at_edge(UPPER, self._age_taken(link) or 0.0)
                exposed = dot(self.densities[self.place[link.source]], outlet)
            else:
                exposed = self.people[self.place[link.source]]
            rates[exposed].append(self._rate(link))
        return add_all(add_all(own) * exposed for exposed, own in rates.items())

    def _by_age_taken(self, links: Iterable[Link]) -> dict[float | None, Node]:
        found: dict[float | None, list[Link]] = defaultdict(list)
        for link in links:
            age = self._age_taken(link)
            if age is None or age < self.system.ages[1]:
                found[age].append(link)
        return {age: self._taking(own) for age, own in found.items()}

    def count(self, links: Iterable[Link], weight: Node = ONE) -> Node:
        """The people who take some links, each with a weight by age."""
        terms = []
        for age, people in self._by_age_taken(links).items():
            if age is None:
                terms.append(dot(people, self.read(weight)))
            else:
                own_weight = substitute(weight, {A: const(age * _JUST_AFTER)})
                terms.append(self.read(own_weight) * people)
        return add_all(terms)

    def _at_nodes(self, links: Iterable[Link]) -> Node:
        """The same people, where they are among the nodes."""
        return add_all(
            people if age is None else LIFT * _at_edge(LOWER, age) * people
            for age, people in self._by_age_taken(links).items()
        )

    def _changes(self, links: Sequence[Link], counted: Sequence[Tally]) -> list[Node]:
        entering, leaving = defaultdict(list), defaultdict(list)
        for link in links:
            entering[link.target].append(link)
            leaving[link.source].append(link)
        changes = []
        for name in self.pools:
            people: Callable[[list[Link]], Node] = (
                self._at_nodes if self._is_aged(name) else self.count
            )
            gradual = [link for link in leaving[name] if _clock_of(link) is not A]
            at_ages = [link for link in leaving[name] if _clock_of(link) is A]
            staying = add_all(-self._rate(link) for link in gradual) * self.people[self.place[name]]
            gained = people([link for link in entering[name] if link.kind != "restart"])
            restarting = self.count(link for link in entering[name] if link.kind == "restart")
            gained += LIFT * _at_edge(LOWER, self.system.ages[0]) * restarting
            changes.append(gained + staying - people(at_ages))
        for tally in counted:
            taken = [x for x in links if tally.takes(self.system, x)]
            changes.append(self.count(taken, tally.weight))
        return changes

    def _transitions(self, links: Iterable[Link]) -> dict[tuple[int, int], Node]:
        rates: dict[tuple[int, int], Node] = defaultdict(lambda: ZERO)
        for link in links:
            if link.source is None or link.pulse:
                continue
            source = self.place[link.source]
            rates[source, source] -= self._rate(link)
            keeps_node = self._is_aged(link.target) == self._is_aged(link.source)
            if link.target and keeps_node and link.kind != "restart":
                rates[self.place[link.target], source] += self._rate(link)
        return dict(rates)

    def people_in(self, pools: Iterable[str]) -> Node:
        return add_all(self.people[self.place[name]] for name in pools)

    def _total(self, pools: Sequence[str]) -> Node:
        """Of a compartment, of whose parts only some may have age."""
        aged = [name for name in pools if self._is_aged(name)]
        ageless = self.people_in(name for name in pools if name not in aged)
        return dot(self.people_in(aged), ONE) + ageless if aged else ageless

    def numbers(self) -> list[Node]:
        """What is recorded: the totals, the values, the named flows and the counters."""
        named = defaultdict(list)
        for link in self._steady:
            named[link.name].append(link)
        return [
            *map(self._total, self.system.parts.values()),
            *map(self.read, self.system.values.values()),
            *(self.count(named[name]) for name in self.system.flow_names),
            *self.people[len(self.pools) :],
        ]

    def faults(self, negative_slots: frozenset[str]) -> dict[Link, Node]:
        """For each rate that may turn negative during a run, the people that it would then move."""
        unchecked = [
            link
            for link in self._steady
            if link.rate.free & {"t", "state"} and not link.pulse and not link.is_signed
        ]
        safe = _non_negative((link.rate for link in unchecked), negative_slots)
        found = {}
        for link in (link for link in unchecked if link.rate not in safe):
            exposed = MEASURE if link.kind == "inflow" else ONE
            if link.source:
                exposed = self.people[self.place[link.source]]
            doubtful = [self.read(x) for x in _factors(link.rate) if x not in safe]
            below = apply("lt", reduce(Node.__mul__, doubtful), 0) * self._rate(link)
            found[link] = dot(below, exposed) if "a" in exposed.free else below * exposed
        return found
