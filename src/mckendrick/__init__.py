"""Population and epidemic models with continuous age and time since infection."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mckendrick.errors import ConvergenceError, InputError, McKendrickError
from mckendrick.version import __version__

if TYPE_CHECKING:
    from mckendrick.api.checking import check
    from mckendrick.api.demography import Demography, demography
    from mckendrick.api.diagram import Diagram, bifurcate
    from mckendrick.api.findings import Analysis, analyze
    from mckendrick.api.fits import Fit, fit, log_likelihood
    from mckendrick.api.outcomes import compare, effective, final_size
    from mckendrick.api.points import Bifurcation
    from mckendrick.api.reading import read_table
    from mckendrick.api.reduction import Reduction, reduce
    from mckendrick.api.reproduction import Reproduction, r0
    from mckendrick.api.saving import save
    from mckendrick.api.sensitivities import Sensitivity, sensitivity
    from mckendrick.api.steady import Equilibria, Equilibrium, equilibria
    from mckendrick.api.targets import Target, critical_coverage, solve
    from mckendrick.api.theorems import destabilising_infectivity, theory
    from mckendrick.api.trajectory import simulate
    from mckendrick.data.tables import Table
    from mckendrick.model.loading import examples, load
    from mckendrick.model.model import Model
    from mckendrick.model.parts import Compartment, Flow
    from mckendrick.present.plots.choosing import plot
    from mckendrick.present.report import report
    from mckendrick.sweeps.sweeping import sweep

__all__ = [
    "Analysis",
    "Bifurcation",
    "Compartment",
    "ConvergenceError",
    "Demography",
    "Diagram",
    "Equilibria",
    "Equilibrium",
    "Fit",
    "Flow",
    "InputError",
    "McKendrickError",
    "Model",
    "Reduction",
    "Reproduction",
    "Sensitivity",
    "Table",
    "Target",
    "__version__",
    "analyze",
    "bifurcate",
    "check",
    "compare",
    "critical_coverage",
    "demography",
    "destabilising_infectivity",
    "effective",
    "equilibria",
    "examples",
    "final_size",
    "fit",
    "load",
    "log_likelihood",
    "plot",
    "r0",
    "read_table",
    "reduce",
    "report",
    "save",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
    "theory",
]

# Names load on first use, so that the command can set up NumPy before it is imported.
_HOMES = {
    "api.checking": ("check",),
    "api.demography": ("Demography", "demography"),
    "api.outcomes": ("compare", "effective", "final_size"),
    "api.fits": ("Fit", "fit", "log_likelihood"),
    "api.reading": ("read_table",),
    "api.sensitivities": ("Sensitivity", "sensitivity"),
    "api.reduction": ("Reduction", "reduce"),
    "api.targets": ("Target", "critical_coverage", "solve"),
    "api.diagram": ("Diagram", "bifurcate"),
    "api.points": ("Bifurcation",),
    "api.findings": ("Analysis", "analyze"),
    "api.reproduction": ("Reproduction", "r0"),
    "api.saving": ("save",),
    "api.steady": ("Equilibria", "Equilibrium", "equilibria"),
    "api.theorems": ("destabilising_infectivity", "theory"),
    "api.trajectory": ("simulate",),
    "data.tables": ("Table",),
    "model.loading": ("examples", "load"),
    "model.model": ("Model",),
    "model.parts": ("Compartment", "Flow"),
    "present.plots.choosing": ("plot",),
    "present.report": ("report",),
    "sweeps.sweeping": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
