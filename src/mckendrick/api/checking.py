"""The checks that take longer than those made when a model is built."""

import numpy as np

from mckendrick.analysis.axioms import failures
from mckendrick.errors import InputError
from mckendrick.model.model import Model, compiler_of, system_of


@np.errstate(all="ignore")
def check(model: Model) -> None:
    """Test each of the model's own mixing functions against Li and Brauer's four axioms.

    Raises InputError that says where each axiom fails. The test is made in a few made-up
    populations, so passing it is no proof.
    """
    system_of(model)
    compiler = compiler_of(model)
    for name, partners in compiler.partners.items():
        if found := failures(compiler.system(), compiler.groups, partners):
            raise InputError(
                "\n  ".join([f"the mixing function '{name}' fails", *found]),
                "It must be the share of a person's partners in each group and unit of age b. "
                "Without `function`, the ready kinds of mixing meet the axioms.",
                compiler.origin.place("mixing", name, "function"),
            )
