"""Population and epidemic models with continuous age and time since infection."""

from mckendrick.api.findings import Analysis, analyze
from mckendrick.api.reproduction import Reproduction, r0
from mckendrick.api.saving import save
from mckendrick.api.steady import Equilibria, Equilibrium, equilibria
from mckendrick.api.trajectory import simulate
from mckendrick.data.tables import Table
from mckendrick.errors import ConvergenceError, InputError, McKendrickError
from mckendrick.model.loading import examples, load
from mckendrick.model.model import Model
from mckendrick.model.parts import Compartment, Flow
from mckendrick.version import __version__

__all__ = [
    "Analysis",
    "Compartment",
    "ConvergenceError",
    "Equilibria",
    "Equilibrium",
    "Flow",
    "InputError",
    "McKendrickError",
    "Model",
    "Reproduction",
    "Table",
    "__version__",
    "analyze",
    "equilibria",
    "examples",
    "load",
    "r0",
    "save",
    "simulate",
]
