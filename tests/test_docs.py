"""The code in the README and the manual runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def with_the_readmes_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sir.toml").write_text(blocks("README.md", "toml")[0])


def test_the_readmes_commands(run):
    for line in blocks("README.md", "sh")[1].splitlines():
        status, _, err = run(*line.split()[1:])
        assert status == 0, err
    assert Path("run.csv").exists()


def test_the_model_in_groups(document):
    Path("groups.toml").write_text(blocks("docs/groups.md", "toml")[0])
    assert document("r0", "groups.toml")["r0"] > 1


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "incidence"),
        ("docs/python.md", "2.26122"),
        ("docs/bifurcations.md", "0.273347"),
        ("docs/theory.md", "backward"),
        ("docs/groups.md", "high"),
        ("docs/interventions.md", "0.66307"),
        ("docs/demography.md", "1.52697"),
        ("docs/age_groups.md", "age40"),
        ("docs/tables.md", "life_expectancy"),
        ("docs/fitting.md", "0.10"),
        ("docs/sensitivity.md", "-0.031982"),
    ],
)
def test_python(page, printed, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert printed in capsys.readouterr().out
