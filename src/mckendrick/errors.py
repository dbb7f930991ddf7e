"""The two ways in which a call fails."""

from collections.abc import Iterable
from difflib import get_close_matches


class McKendrickError(Exception):
    """A failure, with its cause (`problem`), where it lies (`place`) and what to try (`remedy`)."""

    def __init__(self, problem: str, remedy: str = "", place: str = "") -> None:
        super().__init__(problem, remedy, place)
        self.problem = problem
        self.remedy = remedy
        self.place = place

    def __str__(self) -> str:
        head = f"{self.place}: {self.problem}" if self.place else self.problem
        return f"{head}\n{self.remedy}" if self.remedy else head


class InputError(McKendrickError, ValueError):
    """The model, a file or an argument is wrong, or the question has no answer for this model."""


class NotApplicable(InputError):
    """The model is valid, but the question has no answer for it."""


class ConvergenceError(McKendrickError, ArithmeticError):
    """The numerics could not reach the tolerance."""


def suggest(word: str, known: Iterable[str], what: str = "names") -> str:
    """A remedy for an unknown word: the near miss if there is one, else the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold(), folded, n=1)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    if not choices:
        return f"There are no {what}."
    more = ", ..." if len(choices) > 24 else ""
    return f"The {what} are: {', '.join(choices[:24])}{more}."
