"""Expression graphs without clocks, as the text of a model file."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from mckendrick.expressions.graph import Node, walk

_INFIX = {
    **{"lt": ("<", 0), "le": ("<=", 0), "eq": ("==", 0)},
    **{"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("**", 3)},
}
WRITABLE = {*_INFIX, "const", "var", "state", "where", "min", "max", "mod", "abs"}
WRITABLE |= {"exp", "log", "sqrt", "sin", "cos", "tanh"}
_SHORT = 60  # characters; a longer part that recurs becomes a definition


class Writer:
    """`definitions` holds the text of the `named` nodes, and of the parts that it names itself."""

    def __init__(
        self, roots: Iterable[Node], named: Mapping[str, Node], fresh: Callable[[str], str]
    ) -> None:
        roots = [*roots, *named.values()]
        nodes = walk(roots)
        uses = Counter(arg for node in nodes for arg in node.args)
        names = {node: name for name, node in named.items() if node.args}
        self.definitions: dict[str, str] = {}
        self._texts: dict[Node, tuple[str, int]] = {}
        for node in nodes:
            text, binding = self._written(node)
            if node in names or (uses[node] > 1 and len(text) > _SHORT):
                name = names.get(node) or fresh("part")
                self.definitions[name], text, binding = text, name, 4
            self._texts[node] = text, binding
        self.definitions |= {
            name: self(node) for name, node in named.items() if name not in self.definitions
        }

    def __call__(self, node: Node) -> str:
        return self._texts[node][0]

    def _written(self, node: Node) -> tuple[str, int]:
        """With how tightly it binds."""
        if node.op == "const":
            return f"{node.value:.14g}", 4 if node.value >= 0 else 0
        if not node.args:
            return node.value.removeprefix("$"), 4
        if node.op not in _INFIX:
            return f"{node.op}({', '.join(map(self, node.args))})", 4
        sign, binding = _INFIX[node.op]
        least = (binding + (binding in (0, 3)), binding + 1)
        sides = (
            self(x) if self._texts[x][1] >= y else f"({self(x)})"
            for x, y in zip(node.args, least, strict=True)
        )
        return f" {sign} ".join(sides), binding
