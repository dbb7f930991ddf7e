"""Where the benchmarks' models and data are. Others' data stay outside the project."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np

MODELS = Path(__file__).resolve().parent / "models"
DATA = Path(__file__).resolve().parents[2] / "shared/data"
CONTACTS = DATA / "contacts/prem2017_MUestimates_all_locations_2.xlsx"
PUBLISHED = DATA / "published"


class AbsentError(Exception):
    """A job cannot run without a file that is not part of the project."""


def needed(path):
    if not path.exists():
        raise AbsentError(f"needs ../shared/data/{path.relative_to(DATA).as_posix()}")
    return path


@cache
def age_bands():
    """The outbreak's rates of transmission between its 16 bands, and the people in each."""
    from python_calamine import CalamineWorkbook

    model = tomllib.loads((MODELS / "outbreak.toml").read_text())
    book = CalamineWorkbook.from_path(str(needed(CONTACTS)))
    sheet = book.get_sheet_by_name(model["tables"]["mixing"]["sheet"])
    contacts = np.array(sheet.to_python(), float)
    people = np.array(model["tables"]["people"]["values"])
    return model["parameters"]["q"] * contacts / people, people


def one_band():
    """Likewise for the SEIR model without age."""
    return np.array([[0.5e-6]]), np.array([1e6])
