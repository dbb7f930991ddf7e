"""One time step of the flows, and the observations, as a program for the machine.

Rates are taken at the middle of the step, from a predicted population. With those frozen, each
pool loses the share 1 - exp(-hazard * step / 2) and its flows divide the leavers, first through
the pools in order and then back. That is second order, keeps every count non-negative at any
step, and moves people without making or losing any.
"""

from collections.abc import Mapping
from functools import reduce

from mckendrick.model import graph, sums
from mckendrick.model.algebra import derivative, substitute
from mckendrick.model.graph import TAU, ZERO, A, B, Node, T, add_all, walk
from mckendrick.model.landmarks import linear_form
from mckendrick.model.system import Link, System
from mckendrick.simulation.assembler import BY_AGE, NUMBER, Assembler, Value

Blocks = Mapping[str, Value]


def is_tracked(switch: Node) -> bool:
    """Whether the cells are cut where the switch flips, so that none of them straddles it."""
    form = linear_form(switch) or {}
    along_cohorts = len(form) == 3 and "t" in form and sum(form.values()) == form[""]
    return "state" not in switch.free and (len(switch.free) == 1 or along_cohorts or len(form) == 1)


class Reading:
    """Expressions evaluated on one population; `before` is that of half a step earlier.

    Given the `plain` reading of the same population, its numbers are carried forward by the
    `trends` that they showed in the last step.
    """

    def __init__(
        self,
        scheme: "Scheme",
        blocks: Blocks,
        before: "Reading | None" = None,
        plain: "Reading | None" = None,
    ) -> None:
        self.scheme, self.blocks, self.before, self.plain = scheme, blocks, before, plain
        self.trends: dict[Node, Value] = {}
        self.do = scheme.do
        self.done: dict[tuple[Node, int], Value] = {}
        self.blends: set[Value] = set()

    def __call__(self, root: Node, axis: int = 0) -> Value:
        """`axis` is the one along which tau, or b, runs."""
        for node in walk([root], stop=lambda n: graph.is_atom(n) or (n, axis) in self.done):
            if (node, axis) not in self.done:
                self.done[node, axis] = self._value(node, axis)
        return self.done[root, axis]

    def _value(self, node: Node, axis: int) -> Value:
        scheme = self.scheme
        if node.op == "const":
            return scheme.assembler.number(node.value)
        if node.op == "var":
            if node is B:
                return self.do("recast", scheme.centres[0], shape=(axis, False))
            return scheme.time if node is T else scheme.centres[axis if node is TAU else 0]
        if graph.is_atom(node) and self.plain and not node.free & graph.CLOCKS:
            if node not in self.trends:
                self.trends[node] = scheme.assembler.input(NUMBER)
            return self.do("add", self.plain(node), self.do("mul", self.trends[node], scheme.step))
        if graph.is_atom(node):
            return self._atom(node, axis)
        args = [self.done[arg, axis] for arg in node.args]
        value = self.do(node.op, *args, data=node.value)
        if node.op in ("lt", "le") and self.before:
            if not is_tracked(switch := node.args[1] - node.args[0]):
                value = self._share_of_cell(switch, value, axis)
                self.blends.add(value)
        elif node.op == "where" and args[0] in self.blends and graph.is_truth(node.args[0]):
            rest = self.do("sub", self(graph.ONE), args[0])
            value = self.do("add", self.do("mul", args[0], args[1]), self.do("mul", rest, args[2]))
        elif node.op in ("mul", "sub") and self.blends.intersection(args):
            self.blends.add(value)
        return value

    def _share_of_cell(self, switch: Node, plain: Value, axis: int) -> Value:
        """The share of a cell and a step in which a switch is positive, where no cut tracks it."""
        assert self.before
        scheme, do, here = self.scheme, self.do, self(switch, axis)
        change = do("abs", do("sub", here, self.before(switch, axis)))
        spans = [do("add", change, change)]
        for clock in (A, B, TAU, T):
            if (slope := derivative(switch, clock)) is not ZERO:
                width = scheme.step if clock is T else scheme.widths[axis if clock is TAU else 0]
                width = do("recast", width, shape=(axis, False)) if clock is B else width
                spans.append(do("mul", do("abs", self(slope, axis)), width))
        span = reduce(lambda x, y: do("max", x, y), spans)
        share = do("clean", do("add", self(graph.const(0.5)), do("div", here, span)))
        return do("where", span, do("min", share, self(graph.ONE)), plain)

    def _atom(self, node: Node, axis: int) -> Value:
        scheme, do = self.scheme, self.do
        if node.op == "at" and "b" in node.free:
            return do("recast", self(substitute(node, {B: A})), shape=(axis, False))
        if axis:
            return self(node)
        if node.op == "at":
            age = self(node.args[1])
            value = do("sample", self(node.args[0]), age, shape=age.shape)
            return do("clean", value) if node.args[0].op == "state" else value
        if node.op == "integral":
            return do("dot", self(node.args[0]), scheme.widths[0], shape=NUMBER)
        if node.op == "kernel":
            core, people = node.args[0], do("mul", self(node.args[1]), scheme.widths[0])
            if core.free <= {"a", "b"}:
                return do("kernel", people, data=core)
            others = do("recast", people, shape=(scheme.pairs, False))
            both = do("mul", self(core, scheme.pairs), do("copy", self(graph.ONE), shape=BY_AGE))
            return do("dot", both, others, shape=BY_AGE)
        people = self.blocks[node.value]
        axis, aged = people.shape
        if node.op == "moment":
            people = do("dot", self(node.args[0], axis), people, shape=(0, aged))
        return do("div", people, scheme.widths[0]) if aged else people


class Scheme:
    """The two sections of the `listing` take a step of the flows, and fill `observed`."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.assembler = assembler = Assembler()
        self.do = assembler.do
        self.time, self.step, self.aged_out, self.cut_off = (
            assembler.input(NUMBER) for _ in range(4)
        )
        timed = [name for name, pool in system.pools.items() if pool.timed]
        self.axes = {name: axis for axis, name in enumerate(timed, 1)}
        self.pairs = len(timed) + 1
        shapes = [BY_AGE, *((axis, False) for axis in self.axes.values())]
        self.centres = [assembler.input(shape) for shape in shapes]
        self.widths = [assembler.input(shape) for shape in shapes]
        self.blocks = {
            name: assembler.input((self.axes.get(name, 0), pool.aged))
            for name, pool in system.pools.items()
        }
        self.entered, self.left = assembler.input(NUMBER), assembler.input(NUMBER)
        # For each checked flow: the people that its negative or undefined rate would have
        # moved, and when that began.
        self.faults: dict[Link, tuple[Value, Value]] = {}
        self.observed: dict[tuple[str, str], Value] = {}
        self.marginals: dict[str, Value] = {}
        self.listing = assembler.assemble([self._step(), self._observe()])

    def _sum(self, values: list[Value]) -> Value:
        return reduce(lambda x, y: self.do("add", x, y), values or [self.assembler.number(0.0)])

    def _rate(self, read: Reading, link: Link) -> Value:
        return read(link.rate, self.axes.get(link.source or "", 0))

    def _enter(self, blocks: dict[str, Value], name: str, people: Value) -> None:
        block = blocks[name]
        blocks[name] = self.do("add" if block.shape == people.shape else "enter", block, people)

    def _sweep(
        self, read: Reading, blocks: dict[str, Value], stages: list[list[Link]]
    ) -> list[list[Value]]:
        """Half a step for each stage in turn; give those who came and those who left."""
        do, one = self.do, self.assembler.number(1.0)
        half = do("mul", self.step, self.assembler.number(0.5))
        came: list[Value] = []
        left: list[Value] = []
        for links in stages:
            source = links[0].source
            rates = [do("clean", self._rate(read, link)) for link in links]
            if source is None:
                for link, rate in zip(links, rates, strict=True):
                    people = do("mul", rate, half)
                    people = do("mul", people, self.widths[0]) if link.kind == "inflow" else people
                    self._enter(blocks, link.target or "", people)
                    came.append(do("dot", people, one, shape=NUMBER))
                continue
            targets = {
                target: self._sum(
                    [r for r, x in zip(rates, links, strict=True) if x.target == target]
                )
                for target in (link.target for link in links)
            }
            hazard = self._sum(list(targets.values()))
            gone, people = do("gone", do("mul", hazard, half)), blocks[source]
            blocks[source] = do("mul", people, do("sub", one, gone))
            for target, rate in targets.items():
                share = gone if len(targets) == 1 else do("mul", do("div", gone, hazard), rate)
                shape = (0, target is not None and self.system.pools[target].aged)
                same = people.shape == shape
                moved = do("mul", people, share) if same else do("dot", people, share, shape=shape)
                if target:
                    self._enter(blocks, target, moved)
                else:
                    left.append(moved)
        return [came, left]

    def _step(self) -> list[tuple[Value, Value]]:
        # A stage is the flows from one source. Restarting the duration clock is a stage apart,
        # as those who restart remain exposed to the other flows.
        stages = [
            [x for x in self.system.links if (x.source, x.target == source) == (source, restart)]
            for source in (None, *self.system.pools)
            for restart in (False, True)
        ]
        order = [stage for stage in stages if stage]
        start, predicted, blocks = Reading(self, self.blocks), dict(self.blocks), dict(self.blocks)
        ahead = Reading(self, self.blocks, plain=start)
        self._sweep(ahead, predicted, order)
        # Fields have no trend. Over durations, where it matters most, they get a second try.
        if any(
            x.op == "kernel" and "moment" in {y.op for y in walk([x])}
            for x in walk(self.system.rates)
        ):
            second, predicted = Reading(self, predicted), dict(self.blocks)
            self._sweep(second, predicted, order)
        middle = Reading(self, predicted, start)
        came, left = self._sweep(middle, blocks, order + order[::-1])
        assignments = [(self.blocks[name], value) for name, value in blocks.items() if value.op]
        for atom, trend in ahead.trends.items():
            change = self.do("sub", middle(atom), start(atom))
            assignments.append((trend, self.do("div", change, self.step)))
        assignments += [(self.entered, self._sum([self.entered, *came]))]
        assignments += [(self.left, self._sum([self.left, *left]))]
        for link in self.system.links:
            if link.rate.free in (frozenset(), {"a", "tau"}):
                continue  # sampled when the model was checked
            exposed = self.widths[0] if link.kind == "inflow" else self.assembler.number(1.0)
            wrong = self.do("fault", self._rate(middle, link))
            wrong = self.do("dot", wrong, predicted.get(link.source or "", exposed), shape=NUMBER)
            amount, since = self.faults[link] = (
                self.assembler.input(NUMBER),
                self.assembler.input(NUMBER),
            )
            assignments += [(since, self.do("where", amount, since, self.time))]
            assignments += [(amount, self.do("add", amount, self.do("mul", wrong, self.step)))]
        return assignments

    def _observe(self) -> list[tuple[Value, Value]]:
        system, do, read = self.system, self.do, Reading(self, self.blocks)
        one = self.assembler.number(1.0)
        found = {
            ("totals", name): do("dot", x, one, shape=NUMBER) for name, x in self.blocks.items()
        }
        found |= {("values", name): read(node) for name, node in system.values.items()}
        found |= {("flows", name): read(node) for name, node in sums.named_flows(system).items()}
        for name, pool in system.pools.items():
            hazard = do("clean", read(system.hazard(name), self.axes.get(name, 0)))
            outflow = do("mul", hazard, self.blocks[name])
            born = [
                x
                for x in system.links
                if not x.source and x.target == name and "state" in x.rate.free
            ]
            births = read(add_all(sums.flow(system, link, link.rate) for link in born))
            found["turnover", name] = do("max", do("dot", outflow, one, shape=NUMBER), births)
            # The flow out of cells that one step would empty, unless they end within it anyway.
            sudden = do("lt", self.assembler.number(6.0), do("mul", hazard, self.step))
            ends = [(system.ages[1], self.centres[0])] * pool.aged
            if pool.timed:
                ends.append((pool.longest, self.centres[self.axes[name]]))
            for end, clock in ends:
                ahead = do("sub", self.assembler.number(end), clock)
                sudden = do("mul", sudden, do("lt", self.step, ahead))
            found["sudden", name] = do("dot", outflow, sudden, shape=NUMBER)
        self.observed = {key: self.assembler.input(NUMBER) for key in found}
        assignments = [(self.observed[key], value) for key, value in found.items()]
        for name, block in self.blocks.items():
            if block.shape == BY_AGE:
                self.marginals[name] = block
            elif block.shape[1]:
                self.marginals[name] = self.assembler.input(BY_AGE)
                assignments.append((self.marginals[name], do("dot", block, one, shape=BY_AGE)))
        return assignments
