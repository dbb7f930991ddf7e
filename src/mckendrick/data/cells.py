"""What the text of one cell means: a number, an age band, a year, or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from mckendrick.errors import InputError

OLDEST = 200  # a larger number is no age in years
_MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "nat", "?", ":", "*", "x")
)
_SUMMARY = re.compile(r"(grand )?(total|all|sum|unknown|not stated|unk)( ages?)?\W*")
_DIGITS = r"\d+(?:[.,]\d+)?"
_UNIT = r"(?: ?(years?|yrs?|y|months?|mos?|m|weeks?|wks?|w|days?|d)\b\.?(?: old| of age)?)?"
_LOW, _HIGH = f"({_DIGITS}){_UNIT}", f"({_DIGITS}|inf){_UNIT}"
_ABOVE = r"(?:\+|plus|(?:and|or|&) ?(?:over|older|above|more|up)|over)"
_FORMS = {
    "single": re.compile(_LOW + " ?-?"),
    "range": re.compile(rf"{_LOW} ?(?:-+|to|_|through) ?(<|under)? ?{_HIGH}"),
    "interval": re.compile(rf"[\[(] ?(\d+(?:\.\d+)?) ?[,;] ?{_HIGH} ?([\])\[])"),
    "open": re.compile(rf"{_LOW} ?{_ABOVE}{_UNIT}|(?:>=?|\u2265|over|ge) ?{_LOW}"),
    "under": re.compile(rf"(?:<|under|less than|below|lt) ?{_LOW}"),
    "up to": re.compile(rf"(?:<=|\u2264) ?{_LOW}|{_LOW} (?:and|or) (?:under|less|younger)"),
}
_YEARS_IN = {"y": 1.0, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25}
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])\w*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}([ t].*)?|\d\d?[-/. ]+{_MONTH}([-/ ]\d+)?"
    rf"|{_MONTH}[-/ ]\d+|[2-6]\d{{4}}"
)
# Digits can match in one way only, or a long run of them would take quadratic time.
_PLAIN = re.compile(r"[-+]?(\d+(?:\.\d*)?|\.\d+)(e[-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


class Band(NamedTuple):
    """In years. `high` is the upper end as written, and `unit` what it is counted in: 5-9 may
    end at 9 or at 10. With `unit` 0 the end is exact. `high` is None if the label has none."""

    low: float
    high: float | None = None
    unit: float = 0.0

    def order(self) -> tuple[float, float]:
        """The key to sort by: as tuples, a band with an end and one without do not compare."""
        return self.low, math.inf if self.high is None else self.high


@lru_cache(maxsize=65536)
def folded(text: str) -> str:
    """Without what people type in several ways: case, spaces, dashes."""
    text = unicodedata.normalize("NFKC", text).casefold()
    text = re.sub("[\u2010-\u2015\u2212]", "-", text).replace("\u2019", "'")
    return " ".join(re.sub("[\u200b\ufeff]", "", text).split())


def text_of(value: object) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value).removesuffix(" 00:00:00")


def key(value: object) -> str:
    """What two cells share if they mean the same."""
    text = folded(str(value))
    return repr(float(text)) if _PLAIN.fullmatch(text) else text


def is_missing(cell: str) -> bool:
    return folded(cell) in _MISSING or not folded(cell).strip(".-")


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(folded(cell)))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(folded(cell)))


def _bare(cell: str) -> str:
    return re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", folded(cell)).lstrip("'")


def number(cell: str, decimal: str = ".") -> float | None:
    text, other = _bare(cell), "," if decimal == "." else "."
    text, scale = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
    whole, mark, rest = text.partition(decimal)
    if other in whole and not _GROUPED[other].fullmatch(whole):
        return None
    text = whole.replace(other, "") + "." * bool(mark) + rest
    return x / scale if _PLAIN.fullmatch(text) and math.isfinite(x := float(text)) else None


@lru_cache(maxsize=65536)
def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    marked = {cell for cell in cells if "." in cell or "," in cell}
    readings = ([mark for mark in ".," if number(cell, mark) is not None] for cell in marked)
    return {marks[0] for marks in readings if len(marks) == 1}


@lru_cache(maxsize=65536)
def band(cell: str) -> Band | None:
    text = re.sub(r"^x(\d+)\.(\d+)$", r"\1-\2", folded(cell))  # R's name for a column 5-9
    text = re.sub(r"^(?:from |ages?d?[ _:]*|y_?(?=[\dlg])|x(?=\d)|')", "", text)
    if "e" in text and _PLAIN.fullmatch(text):
        return Band(float(text)) if 0 <= float(text) <= OLDEST else None
    for form, pattern in _FORMS.items():
        if not (match := pattern.fullmatch(text)):
            continue
        parts = [x for x in match.groups() if x]
        ends = [float(x.replace(",", ".")) for x in parts if x[0].isdigit() or x == "inf"]
        units = [_YEARS_IN[x[0]] for x in parts if x[0] in _YEARS_IN] or [1.0]
        low, high = ends[0] * units[0], ends[-1] * units[-1]
        if low > min(high, OLDEST) or OLDEST < high < math.inf:
            return None
        if form in ("single", "open"):
            above = bool(re.match(r">[^=]|over", text))  # which may mean from the next year on
            return Band(low, math.inf if form == "open" else None, float(above))
        if form in ("under", "up to"):
            return Band(0.0, high + units[0] * (form == "up to"))
        exact = {"<", "under", ")", "["} & {*parts} or text[0] == "(" or ends[-1] % 1
        return Band(low, high, 0.0 if exact else units[-1])
    return None


def checked_band(cell: str, place: str) -> Band:
    if found := band(cell):
        return found
    if is_date(cell):
        raise InputError(
            f"the age '{cell}' is a date: a spreadsheet turns labels such as 5-9 into dates",
            "Write the band as 5 to 9, or format the column as text and type it again.",
            place,
        )
    raise InputError(
        f"'{cell}' is not an age", "Write ages as 5, 5-9, <1, [0,5), 85+ or 85 and over.", place
    )


def first_year(cell: str) -> float | None:
    """Of a calendar year, or of a period such as 2015-2020."""
    match = re.fullmatch(r"[xy]?([12]\d{3}(?:\.\d+)?)(?: ?[-/_] ?\d{2,4})?", folded(cell))
    return float(match[1]) if match else None
