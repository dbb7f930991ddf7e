"""Any model or result as plain text or as HTML, through the views of the terminal."""

import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from mckendrick.api.cycles import Orbit, Orbits
from mckendrick.api.demography import Demography
from mckendrick.api.diagram import Diagram
from mckendrick.api.findings import Analysis
from mckendrick.api.fits import Fit
from mckendrick.api.points import Curve
from mckendrick.api.reduction import Cost, Reduction
from mckendrick.api.reproduction import Reproduction
from mckendrick.api.sensitivities import Sensitivity
from mckendrick.api.steady import Equilibria, Equilibrium
from mckendrick.api.targets import Target
from mckendrick.data.tables import Schedule
from mckendrick.model.model import Model
from mckendrick.present import diagrams, outcomes, studies, theorems
from mckendrick.present.terminal import Terminal
from mckendrick.theorems.results import Paper


class Page(Terminal):
    """Collects HTML. All text is escaped."""

    def __init__(self, *, titled: bool = True) -> None:
        super().__init__(io.StringIO())
        self.parts: list[str] = []
        self._titled = titled

    def __html__(self) -> str:
        return "\n".join(self.parts)

    def title(self, model: Model) -> None:
        self.say(model.name * self._titled, "bold")

    def say(self, text: str = "", style: str = "", indent: int = 0) -> None:
        if text and "--json" not in text and "--output" not in text:
            tag = "h3" if style == "bold" else "p"
            self.parts.append(f"<{tag}>{escape(text)}</{tag}>")

    def table(self, rows: Iterable[Sequence[str]], align: str, header: Sequence[str] = ()) -> None:
        def cell(text: str, side: str, tag: str) -> str:
            text = re.sub(r"^error (?=\d)|\+/- ", "\u00b1\u00a0", text).replace(" -> ", " \u2192 ")
            style = "left" if side == "l" else "right"
            style += ";white-space:nowrap" * (len(text) < 16 or side == "r")
            return f'<{tag} style="text-align:{style}">{escape(text)}</{tag}>'

        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(cell(*x, tag) for x in zip(cells, align, strict=False))}</tr>"

        if body := "".join(row(cells, "td") for cells in rows):
            head = f"<thead>{row(header, 'th')}</thead>" if header else ""
            self.parts.append(
                f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'
            )


def _show(out: Terminal, result: Any) -> None:
    match result:
        case Model():
            out.model(result)
        case Reproduction():
            out.r0(result._model, result)
        case Equilibrium():
            out.equilibrium(None, result, result._model.time_unit)
        case Equilibria():
            out.equilibria(result)
        case Analysis():
            out.analysis(result._model, result)
        case Diagram():
            diagrams.show(out, result._model, result, {}, {})
        case Curve():
            diagrams.curve(out, result)
        case Orbits():
            diagrams.orbits(out, result)
        case Orbit():
            diagrams.orbit_table(out, [result])
        case Demography():
            outcomes.demography(out, result._model, result, {})
        case Target():
            outcomes.target(out, result)
        case Reduction():
            out.model(result.model)
        case Cost():
            outcomes.cost(out, result)
        case Schedule():
            studies.table(out, result)
        case Fit():
            studies.fit(out, result)
        case Sensitivity():
            studies.sensitivity(out, result._model, result, {})
        case Paper():
            theorems.paper(out, result)


def as_text(result: Any) -> str:
    _show(Terminal(text := io.StringIO()), result)
    return "\n".join(line.rstrip() for line in text.getvalue().strip("\n").splitlines())


def as_html(result: Any) -> str:
    _show(page := Page(), result)
    return f"<div>{page.__html__()}</div>"
