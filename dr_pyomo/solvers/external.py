"""Any other solver that Pyomo can drive, an `ipopt` executable among them."""

import logging
import os
import shutil
import threading
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from dr_pyomo.errors import InputError, suggest
from dr_pyomo.models.arithmetic import write_out_calls
from dr_pyomo.solvers.session import (
    EXECUTABLE,
    POPULATION_SOLVERS,
    Limits,
    Outcome,
    ipopt_options,
    scales_of,
)
from dr_pyomo.status import Status

OURS = ("highs", "ipopt", "cyipopt", EXECUTABLE)
_ADVICE = {
    EXECUTABLE: "Put ipopt on PATH: conda install -c conda-forge ipopt, or pip install idaes-pse "
    "and then idaes get-extensions. The solver ipopt needs neither.",
    "scip": "Install it with: pip install pyscipopt",
}
_LOCK = threading.Lock()  # Pyomo's capture of a solver's output deadlocks across threads


class External:
    """Pyomo's own interface to a solver, given a scaled copy of the model at each solve."""

    def __init__(self, name: str, model: Any, limits: Limits) -> None:
        self._name, self._model, self._limits = name, model, limits
        self._solver = find_solver(name)

    def solve(self) -> Outcome:
        scaling = pyo.TransformationFactory("core.scale_model")
        with _LOCK, LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            _scale_rows(self._model)
            scaled = scaling.create_using(self._model, rename=False)
            write_out_calls(scaled)
            for row in self._model.component_data_objects(pyo.Constraint, active=True):
                del self._model.scaling_factor[row]  # else deleting a row spoils the next copy
            try:
                results = self._solver.solve(scaled, load_solutions=False, **self._settings())
            except IncompatibleModelError:
                raise InputError(
                    f"The solver {self._name} cannot take this model, which is nonlinear. "
                    "Use ipopt or scip."
                ) from None
            except Exception as error:  # each interface has its own way to refuse a model
                return Outcome(Status.FAILED, message=f"The solver {self._name} stopped: {error}")
            ending = str(results.solver.termination_condition)
            if ending == "userInterrupt":  # the solver took the Ctrl-C for itself
                raise KeyboardInterrupt
            if len(results.solution):
                results.solver.status = pyo.SolverStatus.ok
                scaled.solutions.load_from(results)
                scaling.propagate_solution(scaled, self._model)
        integer = any(v.is_integer() for v in scaled.component_data_objects(pyo.Var))
        proved = ending in ("optimal", "locallyOptimal", "globallyOptimal")
        if proved or (integer and len(results.solution) and ending in ("maxTimeLimit", "feasible")):
            (objective,) = self._model.component_data_objects(pyo.Objective, active=True)
            return Outcome(Status.OPTIMAL if proved else Status.FEASIBLE, pyo.value(objective))
        status = Status.INFEASIBLE if "infeasible" in ending.lower() else Status.FAILED
        return Outcome(status, message=f"The solver {self._name} stopped: {ending}")

    def _settings(self) -> dict[str, Any]:
        if self._name == EXECUTABLE:
            return {"options": ipopt_options(self._limits)}
        return {"timelimit": self._limits.seconds} if self._limits.seconds else {}


def find_solver(name: str) -> Any:
    """Pyomo's solver object, or an InputError that says how to install it."""
    known = [*OURS, *POPULATION_SOLVERS, *_ADVICE, *pyo.SolverFactory]
    if name not in known and not shutil.which(name):  # Pyomo runs any AMPL solver on PATH
        fix = suggest(name, known, f"Use {', '.join(OURS)} or the name of a Pyomo solver.")
        raise InputError(f'There is no solver "{name}". {fix}')
    with _LOCK, LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        if name == EXECUTABLE:
            path = _ipopt_path()
            solver = pyo.SolverFactory("ipopt", executable=path) if path else None
        else:
            direct = name == "scip" and "scip_direct" in SolverFactory and not shutil.which("scip")
            solver = pyo.SolverFactory("scip_direct" if direct else name)
        if solver is not None and solver.available(exception_flag=False):
            return solver
    advice = _ADVICE.get(name, "Install it so that Pyomo finds it, or leave the solver out.")
    raise InputError(f"The solver {name} is not installed. {advice}")


def _ipopt_path() -> str | None:
    home = Path(os.environ["LOCALAPPDATA"], "idaes") if os.name == "nt" else Path.home() / ".idaes"
    idaes = Path(os.environ.get("IDAES_DATA", home), "bin")
    return shutil.which("ipopt") or shutil.which("ipopt", path=idaes)


def _scale_rows(model: Any) -> None:
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is None:
            variable.set_value(0, skip_validation=True)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        used = [v for v in identify_variables(row.body, include_fixed=False) if v.is_continuous()]
        try:
            slopes = differentiate(row.body, wrt_list=used, mode=Modes.reverse_numeric)
            size = float(np.abs(slopes * scales_of(model, used)).max(initial=0))
        except Exception:  # no slope at this point, or a function that Pyomo cannot differentiate
            size = 1.0
        model.scaling_factor[row] = 1 / size if 0 < size < np.inf else 1.0
