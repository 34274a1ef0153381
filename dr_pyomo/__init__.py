"""Process data reconciliation and gross error diagnosis.

The names in `__all__` are the public interface. Each is imported when first used, so that the
command line starts without numpy, pandas or Pyomo.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dr_pyomo.api import build_model, check, load, reconcile, solve
    from dr_pyomo.errors import DataWarning, InputError, NotSolvedError
    from dr_pyomo.history.results import History
    from dr_pyomo.history.run import reconcile_history
    from dr_pyomo.methods.dynamic.online import OnlineReconciler
    from dr_pyomo.models.estimator import Estimator
    from dr_pyomo.models.losses import estimator
    from dr_pyomo.plant.flowsheet import Flowsheet
    from dr_pyomo.result import Result
    from dr_pyomo.study.run import run_study

__version__ = "0.1.0"
__all__ = [
    "DataWarning",
    "Estimator",
    "Flowsheet",
    "History",
    "InputError",
    "NotSolvedError",
    "OnlineReconciler",
    "Result",
    "build_model",
    "check",
    "estimator",
    "load",
    "reconcile",
    "reconcile_history",
    "run_study",
    "solve",
]

_HOMES = {
    "Estimator": "models.estimator",
    "estimator": "models.losses",
    "DataWarning": "errors",
    "Flowsheet": "plant.flowsheet",
    "InputError": "errors",
    "NotSolvedError": "errors",
    "History": "history.results",
    "reconcile_history": "history.run",
    "OnlineReconciler": "methods.dynamic.online",
    "Result": "result",
    "run_study": "study.run",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dr_pyomo' has no attribute {name!r}")
    return getattr(import_module(f"dr_pyomo.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
