"""Model text to a syntax tree. Nothing here or downstream executes the text."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

from mckendrick.errors import InputError

MAX_DEPTH = 50
MAX_LENGTH = 100_000
VARIABLES = ("t", "a", "b", "tau")
RESERVED = (*VARIABLES, "and", "or", "not")
NAME = re.compile(r"[^\W\d]\w*")

_DOTTED = re.compile(rf"{NAME.pattern}(?:\.{NAME.pattern})*")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_TOKEN = re.compile(
    rf"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    rf"|{_DOTTED.pattern}|\*\*|[<>=!]=|\S"
)
_HINTS = {
    "=": "Write == to compare.",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`, or != to compare.",
    "[": "Use round brackets; one group of S is S.high.",
    "%": "Write mod(x, period) for the remainder.",
    ".": "Write functions plainly, as exp(x).",
    "if": "Write where(condition, x, y).",
    "\u2212": "That is a typographic minus; write -.",
    "\u2013": "That is a dash; write -.",
    "\u00d7": "Write * to multiply.",
    ",": "Write decimals with a point; commas only part the arguments of a function.",
}


@dataclass(frozen=True, eq=False)
class Syntax:
    """One node of a parsed expression.

    `kind` is number, name, call (with the name in `value`), python (with a function in `value`),
    a unary operator, or chain: `args` joined, left to right, by the operators in `value`.
    """

    kind: str
    value: Any = None
    args: tuple["Syntax", ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind in ("name", "call"):
            yield self.value.partition(".")[0]
        for arg in self.args:
            yield from arg.names()


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(("", len(text)))
        self.at = 0
        self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.at][0]

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1][0]

    def fail(self, remedy: str) -> NoReturn:
        token, column = self.tokens[self.at]
        found = f"unexpected '{token}'" if token else "the expression ends too soon"
        start = max(0, column - 40)
        shown = re.sub(r"\s", " ", self.text[start : column + 30])
        pointer = " " * (column - start) + "^"
        raise InputError(f"{found}\n    {shown}\n    {pointer}", _HINTS.get(token, remedy))

    def nested(self, part: Callable[[], Syntax]) -> Syntax:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(
                f"the expression is nested deeper than the limit of {MAX_DEPTH}",
                "Move parts of it into [definitions].",
            )
        tree = part()
        self.depth -= 1
        return tree

    def chain(self, operators: tuple[str, ...], part: Callable[[], Syntax]) -> Syntax:
        args, used = [part()], []
        while self.token in operators:
            used.append(self.take())
            args.append(part())
        return Syntax("chain", tuple(used), tuple(args)) if used else args[0]

    def either(self) -> Syntax:
        return self.chain(("or",), lambda: self.chain(("and",), self.negation))

    def negation(self) -> Syntax:
        if self.token == "not":
            return Syntax(self.take(), args=(self.nested(self.negation),))
        return self.chain(_COMPARISONS, self.sum)

    def sum(self) -> Syntax:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.signed))

    def signed(self) -> Syntax:
        if self.token in ("+", "-"):
            return Syntax(self.take(), args=(self.nested(self.signed),))
        base = self.primary()
        if self.token not in ("**", "^"):
            return base
        self.take()
        return Syntax("chain", ("**",), (base, self.nested(self.signed)))

    def close(self) -> None:
        if self.token != ")":
            self.fail("Put an operator such as * here." if self.token else "Close the bracket.")
        self.take()

    def primary(self) -> Syntax:
        if re.match(r"\.?[0-9]", self.token):
            return Syntax("number", float(self.take()))
        if self.token == "(":
            self.take()
            inner = self.nested(self.either)
            self.close()
            return inner
        if not _DOTTED.fullmatch(self.token) or self.token in ("and", "or", "not"):
            self.fail("A number, a name or a bracket belongs here.")
        name = self.take()
        if self.token != "(":
            return Syntax("name", name)
        args: list[Syntax] = []
        while self.token == ("," if args else "("):
            self.take()
            args.append(self.nested(self.either))
        self.close()
        return Syntax("call", name, tuple(args))


@lru_cache(maxsize=4096)
def parse(text: str) -> Syntax:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is over the limit of {MAX_LENGTH} characters",
            "Move parts of it into [definitions] or a table.",
        )
    parser = _Parser(text)
    tree = parser.either()
    if parser.token:
        parser.fail("Remove it." if parser.token == ")" else "Put an operator such as * here.")
    return tree
