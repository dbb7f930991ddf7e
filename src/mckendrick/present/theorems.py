"""What the papers say about a model, as text for a terminal."""

from collections.abc import Mapping

from mckendrick.model.model import Model
from mckendrick.present.terminal import Terminal, error_words, figure
from mckendrick.theorems.results import Paper

_MET = {True: "met", False: "not met", None: "undecided"}
_WORDS = {
    "xi": "endemic share infected among the active",
    "gamma": "saturation of contacts, from 0 to 1",
    "sigma": "active life, healthy over infected",
    "deviation": "of the infectivity from its mean",
    "amplitude": "of early incidence",
    "contact_gain": "left side of (5.14)",
    "depletion": "right side of (5.14)",
    "extinction_bound": "on R0, by Proposition 4.7",
    "growth_bound": "the rate in (3.1)",
    "density_factor": "the factor in (4.5)",
}
_WIDEST = 6  # columns of a matrix


def paper(terminal: Terminal, paper: Paper) -> None:
    terminal.say(paper.title, "bold")
    if not paper.applies:
        terminal.say(f"Does not apply: {paper.reason}.", indent=2)
        return
    rows = [
        [name, figure(x, paper.errors[name]), error_words(paper.errors[name]), _WORDS.get(name, "")]
        for name, x in paper.values.items()
        if isinstance(x, float)
    ]
    terminal.table(rows, "lrll")
    if 1 < len(matrix := paper.values.get("matrix") or ()) <= _WIDEST:
        terminal.say("matrix", indent=2)
        pairs = zip(matrix, paper.errors["matrix"], strict=True)
        terminal.table((["", *map(figure, *pair)] for pair in pairs), "r" * (len(matrix) + 1))
    if states := paper.values.get("endemic_states"):
        pairs = zip(states, paper.errors["endemic_states"], strict=True)
        rows = [[figure(state[key], x) for key, x in errors.items()] for state, errors in pairs]
        terminal.say()
        terminal.table(rows, "rrr", list(paper.errors["endemic_states"][0]))
    terminal.say()
    for name, result in paper.results.items():
        terminal.say(f"{name} [{_MET[result.holds]}] {result.meaning}", indent=2)
    terminal.say()


def show(terminal: Terminal, model: Model, papers: Mapping[str, Paper]) -> None:
    terminal.title(model)
    for found in sorted(papers.values(), key=lambda x: not x.applies):
        paper(terminal, found)
