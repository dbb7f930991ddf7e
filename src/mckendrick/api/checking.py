"""The checks that take longer than those made when a model is built."""

import warnings
from contextlib import suppress
from weakref import WeakSet

import numpy as np

from mckendrick.data.functions import Function, warn_of_transpose
from mckendrick.errors import InputError, McKendrickError
from mckendrick.model.model import Model, binding_of, compiler_of, system_of
from mckendrick.model.slips import slips
from mckendrick.steady.axioms import failures
from mckendrick.steady.initial import people_by_age

_JUDGED: WeakSet[Function] = WeakSet()


@np.errstate(all="ignore")
def warn_of_doubts(model: Model) -> None:
    """Of likely slips; and, once for each, of contacts tables whose population is not a table,
    and so was not known when the model was read."""
    structure = binding_of(model).structure
    for slip in structure.kept("slips", lambda: dict.fromkeys(slips(system_of(model)))):
        warnings.warn(slip, stacklevel=4)
    for name, table in model.tables.items():
        function = model._tables[name]
        if (
            table.kind == "contacts"
            and table.population not in model.tables
            and function not in _JUDGED
        ):
            _JUDGED.add(function)
            edges = np.array([system_of(model).ages[0], *function.steps.edges, np.inf])
            with suppress(McKendrickError):  # the analysis that was asked for will say what fails
                people = people_by_age(system_of(model), edges)
                warn_of_transpose(name, table, function.steps.values, people)


@np.errstate(all="ignore")
def check(model: Model) -> None:
    """Read the model's data sets, and test its own mixing functions against Li and Brauer's four
    axioms.

    Raises InputError that says where each axiom fails. The test is made in a few made-up
    populations, so passing it is no proof.
    """
    system_of(model)
    compiler = compiler_of(model)
    warn_of_doubts(model)
    if model.data:
        from mckendrick.inference.predictions import Predictions

        Predictions(model).system({})
    for name, partners in compiler.partners.items():
        if found := failures(compiler.system(), compiler.groups, partners):
            raise InputError(
                "\n  ".join([f"the mixing function '{name}' fails", *found]),
                "It must be the share of a person's partners in each group and unit of age b. "
                "Without `function`, the ready kinds of mixing meet the axioms.",
                compiler.origin.place("mixing", name, "function"),
            )
