"""Choosing a solver by name, and what every solver's bridge has in common."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple, Protocol

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import InputError

EXECUTABLE = "ipopt-executable"
POPULATION_SOLVERS = ("pso", "sta", "de")
_ALIASES = {
    "bundled": "ipopt",
    "casadi": "ipopt",
    "particle-swarm": "pso",
    "state-transition": "sta",
    "differential-evolution": "de",
}


class Outcome(NamedTuple):
    """`status` is a Result's. Unless it is `optimal` or `feasible`, `message` says what the
    solver reported, and the model holds its last point, which is no solution."""

    status: str
    objective: float = np.nan
    gap: float | None = None
    message: str = ""

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "feasible")


class Limits(NamedTuple):
    seconds: float | None = None
    gap: float = 1e-6
    iterations: int = 1000


class Session(Protocol):
    """A solver attached to one Pyomo model, whose parameters, bounds and values may change."""

    def solve(self) -> Outcome:
        """Solve from the model's values, and leave the answer in them."""


def usual_name(solver: str | None) -> str | None:
    """None for no solver and for `direct`, which is what a method does unless told otherwise."""
    name = str(solver).strip().lower()
    return None if solver is None or name == "direct" else _ALIASES.get(name, name)


def installed(solver: str | None) -> str | None:
    """A solver's usual name, or an InputError that says how to install it."""
    name = usual_name(solver)
    if name is None:
        return None
    if name == "cyipopt":
        try:
            import_module(name)
        except ImportError:
            raise InputError(
                "The solver cyipopt is not installed. Install Ipopt's libraries (on Debian: apt "
                "install coinor-libipopt-dev libblas-dev liblapack-dev pkg-config), then pip "
                "install cyipopt; or conda install -c conda-forge cyipopt. The solver ipopt needs "
                "neither."
            ) from None
    elif name not in ("ipopt", "highs", *POPULATION_SOLVERS):  # these come with the package
        from dr_pyomo.solvers.external import find_solver

        find_solver(name)
    return name


def attach(solver: str, model: Any, limits: Limits, integer: bool = False) -> Session:
    """`solver` is a usual name, as `installed` gives it."""
    if integer and solver in ("ipopt", "cyipopt", EXECUTABLE):
        raise InputError(f"The solver {solver} cannot take integer variables. Use highs or scip.")
    if solver == "highs" and integer:
        from dr_pyomo.solvers.highs import Highs

        return Highs(model, limits)
    if solver in ("ipopt", "cyipopt"):
        from dr_pyomo.solvers.ipopt import Ipopt

        return Ipopt(model, limits, solver)
    from dr_pyomo.solvers.external import External

    return External(solver, model, limits)


def ipopt_options(limits: Limits) -> dict[str, Any]:
    options = {
        "sb": "yes",
        "print_level": 0,
        "max_iter": limits.iterations,
        "tol": 1e-9,
        "acceptable_tol": 1e-6,
        "acceptable_constr_viol_tol": 1e-6,
        "honor_original_bounds": "yes",
        "bound_relax_factor": 1e-10,
        # Starts are good ones: keep near them rather than move to the middle of the bounds.
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
        "mu_init": 1e-3,
        "bound_mult_init_method": "mu-based",
    }
    return options | ({"max_cpu_time": float(limits.seconds)} if limits.seconds else {})


def scales_of(model: Any, variables: Sequence[Any]) -> Floats:
    """The size of a typical change in each variable, from the model's `scaling_factor`."""
    factors = getattr(model, "scaling_factor", None)
    if factors is None:
        return np.ones(len(variables))
    return 1 / np.array([factors.get(variable, 1.0) for variable in variables], float)


def bounds_of(variables: Sequence[Any]) -> tuple[Floats, Floats]:
    pairs = [(v.value, v.value) if v.fixed else v.bounds for v in variables]
    table = np.array(pairs, float).reshape(-1, 2)
    return (
        np.where(np.isnan(table[:, 0]), -np.inf, table[:, 0]),
        np.where(np.isnan(table[:, 1]), np.inf, table[:, 1]),
    )


def store(variables: Sequence[Any], values: Floats) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
