"""Fuzz expressions: each is compiled as a rate, a definition and an initial value.

    pip install -e ".[fuzz]"
    python fuzz/expressions.py -max_total_time=60 -timeout=5 -max_len=200 -artifact_prefix=/tmp/

Any error but McKendrickError is a fault. Give a saved input as the argument to replay it, or pass
its bytes to `check`, which needs no atheris.
"""

# ruff: noqa: SIM905  (lists of tokens read best as text)

import sys
import warnings
from contextlib import suppress

if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["mckendrick.model"]):
        import mckendrick.model.model

import mckendrick as mk

LEAVES = (
    "1 a tau t beta S I R N mu mix b 0 2 0.5 40 80 pi 1e308 1e-320 1e999 1e-9 1e15 "
    "g hi S.hi I.lo S.hi.lo beta.hi a.hi exp total(I) disease_free(S) stable(S)"
).split()
FORMS = (
    *(f"(@ {x} @)" for x in "+ - * / ** < <= > >= == != and or".split()),
    *(f"{x}(@)" for x in "exp log sqrt sin cos tanh abs other mu N S S.hi mix total".split()),
    *(f"{x}(@, @)" for x in "min max mod mass_action heesterbeek_metz sum_over".split()),
    *(f"{x}({y}, @)" for x in ("total", "group_total", "contact") for y in ("S", "I", "R", "I.hi")),
    *("-@", "(not @)", "@ < @ <= @", "where(@, @, @)", "michaelis_menten(@, @, @)"),
    *("sum_over(g, @)", "stable(@)"),
)


def expression(data: bytes) -> str:
    """After a byte below 128, the rest is text. Otherwise each byte picks a form or a leaf, which
    gets past the parser."""
    if data[:1] < b"\x80":
        return data[1:].decode(errors="replace")
    text = "@"
    for byte in data[1:]:
        choices = LEAVES if byte < 128 else FORMS
        text = text.replace("@", choices[byte % 128 % len(choices)], 1)
    return text.replace("@", "a")


def compile_everywhere(text: str, grouped: bool = False, oldest: float = 80) -> None:
    groups = ["g"] * grouped
    model = {
        "age": (0, oldest),
        "groups": {"g": ["hi", "lo"]},
        "parameters": {"beta": 0.3},
        "compartments": {
            "S": {"clocks": ["age"], "groups": groups},
            "I": {"clocks": ["age", "duration"], "infected": True, "groups": groups},
            "R": {},
        },
        "tables": {
            "mu": {"kind": "mortality", "ages": [0, 50], "values": [0.01, 0.1]},
            "mix": {"kind": "contacts", "ages": [0, 20], "values": [[2, 1], [1, 2]]}
            | {"participant": "rows", "population": "N"},
        },
        "definitions": {"N": "S + I"},
    }
    for place in (
        {"flows": [{"from": "I", "to": "S", "rate": text}]},
        {"definitions": {"N": "S + I", "x": text}},
        {"initial": {"I": text}},
    ):
        with suppress(mk.McKendrickError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            mk.Model(**model | place)


def check(data: bytes) -> None:
    first = data[0] if data else 0
    compile_everywhere(expression(data), bool(first & 1), float("inf") if first & 2 else 80)


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
