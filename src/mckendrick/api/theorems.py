"""What the published theorems say about a model."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from mckendrick.errors import InputError, NotApplicable, suggest
from mckendrick.model.model import Model, system_of, with_definition
from mckendrick.steady.collocation.validity import check_rtol
from mckendrick.theorems import banasiak, inaba, li_brauer, thieme
from mckendrick.theorems.peaks import destabilising
from mckendrick.theorems.results import Paper, Unmet, require
from mckendrick.theorems.roles import require_plain

_PAPERS = {
    "thieme_castillo_chavez": thieme,
    "inaba": inaba,
    "li_brauer": li_brauer,
    "banasiak_massoukou": banasiak,
}


@np.errstate(all="ignore")
def theory(model: Model, *, rtol: float = 1e-8) -> Mapping[str, Paper]:
    """Each paper's results for the model, or the hypothesis that it fails.

    The keys are thieme_castillo_chavez, inaba, li_brauer and banasiak_massoukou.

    Method: hypotheses are read from the compartments and flows, never from their names. The
    papers' own formulas are evaluated by Gauss quadrature at orders 8 and 12, whose difference is
    the error. A condition on every age or duration is checked at the nodes.
    """
    check_rtol(rtol, 1e-11)
    system, found = system_of(model), {}
    for key, module in _PAPERS.items():
        try:
            require_plain(system)
            found[key] = module.paper(system, rtol)
        except Unmet as unmet:
            found[key] = Paper(module.TITLE, False, str(unmet))
    return found


@np.errstate(all="ignore")
def destabilising_infectivity(model: Model, definition: str, *, peaks: int = 1) -> Model:
    """The model with its infectivity, which is the named definition, replaced by narrow peaks
    that make the endemic state unstable (Thieme and Castillo-Chavez, Theorem 7).

    The first peak is early, and the rest follow one period of the oscillation apart. Their height
    sets the prevalence at which the state is most easily unsettled, so R0 changes too. Raises
    InputError if the model does not meet the theorem's hypotheses.
    """
    system_of(model)
    if not isinstance(definition, str) or definition not in model.definitions:
        remedy = suggest(str(definition), model.definitions, "definitions")
        raise InputError(f"unknown definition {definition!r}", remedy)
    if not isinstance(peaks, Integral) or not 1 <= peaks <= 50:
        raise InputError(f"peaks is {peaks!r}", "Give a whole number from 1 to 50.")
    try:
        require_plain(system_of(model))
        thieme.solved(system_of(model), 1e-6)
        flat, doubled = (
            thieme.solved(system_of(with_definition(model, definition, x)), 1e-8).fine
            for x in (1.0, 2.0)
        )
        level = flat.infectivity[0]
        require(
            np.allclose(np.append(flat.infectivity, doubled.infectivity / 2) / level, 1)
            and np.isclose(flat.sigma, doubled.sigma),
            f"the infectivity is not '{definition}' times a constant, or other rates use it",
        )
        found = destabilising(flat, int(peaks))
    except Unmet as unmet:
        raise NotApplicable(
            f"Theorem 7 does not apply: {unmet}",
            "It needs saturating contacts, and a rate of leaving that rises steeply with tau.",
        ) from None
    stretches = " or ".join(f"{x:.10g} <= tau < {x + found.width:.10g}" for x in found.starts)
    return with_definition(model, definition, f"where({stretches}, {found.height / level:.10g}, 0)")
