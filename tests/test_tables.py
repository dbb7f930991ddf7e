import numpy as np
import pytest
from building import build, total

import mckendrick as mk

LIFE_TABLE = """\
Country,Age,mx,other
Aland,0,0.1,1
Aland,1-4,0.02,1
Aland,5+,0.05,1
Borea,0,0.2,1
Borea,1-4,0.03,1
Borea,5+,0.06,1
"""
LIFE_EXPECTANCY = (
    (1 - np.exp(-0.1)) / 0.1 + np.exp(-0.1) * (1 - np.exp(-0.08)) / 0.02 + np.exp(-0.18) / 0.05
)


def population(unit="year", **keys):
    flows = [("births", "N", 1), ("N", None, "mu")]
    table = mk.Table(kind="mortality", **keys)
    return build("N:a", flows, float("inf"), tables={"mu": table}, time_unit=unit)


def size(model):
    return mk.equilibria(model)[0].totals["N"]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "life.csv"
    path.write_text(LIFE_TABLE)
    return path


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
def test_a_life_table(file, separator):
    file.write_text(LIFE_TABLE.replace(",", separator))
    model = population(file=file, select={"country": " ALAND"}, column="mx")
    assert size(model) == pytest.approx(LIFE_EXPECTANCY, rel=1e-10)


def test_years_become_the_models_unit():
    keys = {"ages": [0, 1, 5], "values": [100, 20, 50], "scale": 0.001}
    assert size(population("day", **keys)) == pytest.approx(365.25 * LIFE_EXPECTANCY, rel=1e-10)
    assert size(population(ages=[0], values=[0.01], per="month")) == pytest.approx(1 / 0.12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"column": "mx"}, "several rows for age 0.*\n.*Country"),
        ({"select": {"Country": "Aland"}}, "which column.*\n.*mx, other"),
        ({"select": {"Country": "Alland"}, "column": "mx"}, "Did you mean 'Aland'"),
        ({"select": {"Land": "Aland"}, "column": "mx"}, "no column 'Land'"),
        ({"select": {"Country": "Aland"}, "column": "Country"}, "line 2: 'Aland' is not a number"),
        ({"values": [1]}, "either `file` or `values`"),
    ],
)
def test_nothing_is_guessed(file, keys, words):
    with pytest.raises(mk.InputError, match=words):
        population(file=file, **keys)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,qx\n0,0.1\n1,0.2\n", "does not hold death rates"),
        ("age,mx\n0-4,0.1\n10-14,0.2\n", "gap or overlap"),
        ("age,mx\n5,0.1\n10,0.2\n", "starts at age 5"),
        ("age,mx\n0,-0.1\n", "negative"),
        ("age,mx\n0,0,1\n", "has 3 cells"),
    ],
)
def test_tables_that_would_mislead(file, text, words):
    file.write_text(text)
    with pytest.raises(mk.InputError, match=words):
        population(file=file)


def test_paths_are_relative_to_the_model_file(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    model = population(file="life.csv", select={"Country": "Aland"}, column="mx")
    assert '"../life.csv"' in model.to_toml("models/copy.toml")
    monkeypatch.chdir("/")
    assert size(mk.load(tmp_path / "models" / "copy.toml")) == pytest.approx(LIFE_EXPECTANCY)


def test_fertility_ends_and_population_is_a_density():
    tables = {
        "m": mk.Table(kind="fertility", ages=[15, 20, 25], values=[0.1, 0.2, 0.1]),
        "start": mk.Table(kind="population", ages=[0, 10, 40], values=[100, 600, 50]),
    }
    model = build(
        "N:a", [("births", "N", "total(N, m)")], 90, tables=tables, initial={"N": "start"}
    )
    assert mk.r0(model).value == pytest.approx(2.0)
    assert total(mk.simulate(model, 1), "N")[0] == pytest.approx(750)


@pytest.mark.parametrize(
    ("participant", "reciprocal"), [("rows", False), ("columns", False), ("rows", True)]
)
def test_contacts(participant, reciprocal):
    """In a flat population the force of infection at t = 0 is the matrix times the prevalence."""
    given = np.array([[18.0, 9.0], [1.0, 12.0]])
    table = mk.Table(
        kind="contacts",
        ages=[0, 10],
        values=given,
        participant=participant,
        population="N",
        reciprocal=reciprocal,
    )
    flows = [("births", "S", 1), ("S", "I", "contact(I, mixing)", "incidence"), ("I", None, 1)]
    initial = {"S": "where(a < 10, 0.9, 0.7)", "I": "where(a < 10, 0.1, 0.3)"}
    model = build(
        "S:a I:a*", flows, 40, tables={"mixing": table}, definitions={"N": "S + I"}, initial=initial
    )
    matrix, people = given if participant == "rows" else given.T, np.array([[10.0], [30.0]])
    if reciprocal:
        matrix = (matrix * people + (matrix * people).T) / (2 * people)
    incidence = mk.simulate(model, 0.01)["flows"][0, 0]
    assert float(incidence) == pytest.approx(np.array([9, 21]) @ matrix @ [0.1, 0.3], rel=1e-9)


def test_the_un_life_table(shared):
    file = shared / "data" / "mortality" / "wpp2019_mxF.excerpt.txt"
    for country, years in (("United Kingdom", 82.79), ("Kenya", 68.40)):
        model = population(file=file, select={"name": country}, column="2015-2020")
        assert size(model) == pytest.approx(years, abs=0.005)
