"""Model files and the shipped examples."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from mckendrick.data.files import read_text
from mckendrick.errors import InputError, suggest
from mckendrick.model.model import KEYS, Model, build
from mckendrick.model.parts import FORMAT, Key, Origin, check_keys

MAX_BYTES = 5 * 10**6
MAX_KEYS = 50_000

_EXAMPLES = Path(__file__).parent.parent / "examples"
_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"
_LOOKALIKES = {
    "\u201c\u201d\u2018\u2019": 'Replace the curly quotes with straight ones (").',
    "\u2212\u2013": "Replace the typographic minus with a hyphen (-).",
    "\u00a0": "Replace the non-breaking space with a plain one.",
}


def example_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def examples() -> dict[str, str]:
    """The names of the shipped models, each with its title."""
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["name"]
        for name, path in example_files().items()
    }


def _key_lines(text: str) -> dict[Key, int]:
    """The line of each key and table header, which the TOML parser does not keep."""
    lines: dict[Key, int] = {}
    table: Key = ()
    repeats: dict[Key, int] = {}
    quoted = False
    for number, line in enumerate(text.split("\n"), 1):
        match = None if quoted else re.match(rf"\s*(\[\[?)?\s*({_DOTTED})\s*(?(1)\]|=)", line)
        quoted ^= (line.count('"""') + line.count("'''")) % 2 == 1
        if not match:
            continue
        key: Key = tuple(part.strip("\"'") for part in re.findall(_KEY, match[2]))
        if match[1] == "[[":
            repeats[key] = repeats.get(key, -1) + 1
            key = (*key, repeats[key])
        if match[1]:
            table = key
        lines.setdefault(key if match[1] else table + key, number)
    return lines


def _syntax_error(error: Exception, text: str, label: str) -> InputError:
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
    if isinstance(error, RecursionError) or "digits" in str(error):
        what = "nested brackets" if isinstance(error, RecursionError) else "digits in a number"
        return InputError(f"the file is over the limit on {what}", "Is it a model file?", label)
    if not found:
        return InputError(
            f"this is not valid TOML: {error}", "Close each quote and bracket.", label
        )
    line = text.split("\n")[int(found[2]) - 1]
    remedy = 'Write key = value, once for each key, with expressions in quotes: rate = "2 * mu".'
    if re.search(r"^\s*\[flows\]", text, re.MULTILINE):
        remedy = "Start every flow with [[flows]], in double brackets."
    for marks, advice in _LOOKALIKES.items():
        if any(mark in line for mark in marks):
            remedy = advice
    problem = f"this is not valid TOML: {found[1]}\n    {line.strip():.100}"
    return InputError(problem, remedy, f"{label}, line {found[2]}")


def _check_limits(text: str, label: str) -> None:
    """Before the TOML parser, which would take long over such a file."""
    if len(re.findall(r"(?m)^[^=\n]*=|^\[", text)) > MAX_KEYS:
        problem = f"the file has over the limit of {MAX_KEYS:,} keys"
        raise InputError(problem, "Use [groups] and [tables] for what repeats.", label)
    if long := re.search(rf"(?:\.[ \t]*+(?>{_KEY})[ \t]*+){{50}}", text):
        place = f"{label}, line {text.count(chr(10), 0, long.start()) + 1}"
        raise InputError("a key has over the limit of 50 dotted parts", "Shorten it.", place)


def load(source: str | os.PathLike[str]) -> Model:
    """Read and check a model file, or the shipped example of that name."""
    return load_with(source, {})


def load_with(source: str | os.PathLike[str], settings: Mapping[str, float]) -> Model:
    """`load`, with parameters set before the checks, which the file's own values may fail."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"cannot load {source!r:.60}", "Give a path, or the name of an example.")
    label, path = os.fspath(source), Path(source)
    if not os.path.exists(path) or (os.path.isdir(path) and label in example_files()):
        if label not in example_files():
            nearby = [str(file) for file in path.parent.glob("*.toml")]
            exact = [name for name in nearby if Path(name) == Path(f"{label}.toml")]
            hint = suggest(exact[0] if exact else label, [*nearby, *example_files()])
            raise InputError(
                f"there is no file or shipped example '{label}'",
                hint if hint.startswith("Did") else "`mckendrick examples` lists the examples.",
            )
        path = example_files()[label]
    text = read_text(path, MAX_BYTES)
    _check_limits(text, label)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(error, text, label) from None
    origin = Origin(label, path.absolute().parent, _key_lines(text))
    version = document.pop("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"the file has format {version!r}, but this release reads format {FORMAT}",
            f"Upgrade mckendrick if the file is newer; otherwise write format = {FORMAT}.",
            origin.place("format"),
        )
    check_keys(document, KEYS, origin)
    return build(document, origin, None, settings)
