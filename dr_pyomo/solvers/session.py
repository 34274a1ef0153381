"""What the bridges to all solvers have in common."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.status import Status

EXECUTABLE = "ipopt-executable"
POPULATION_SOLVERS = ("pso", "sta", "de")


class Outcome(NamedTuple):
    """How a solver stopped. Unless it solved the model, `message` says what the solver
    reported, and the model holds its last point, which is no solution."""

    status: Status
    objective: float = np.nan
    gap: float | None = None
    message: str = ""

    @property
    def solved(self) -> bool:
        return self.status.solved


class Limits(NamedTuple):
    seconds: float | None = None
    gap: float = 1e-6
    iterations: int = 1000


class Session(Protocol):
    """A solver attached to one Pyomo model, whose parameters, bounds and values may change."""

    def solve(self) -> Outcome:
        """Solve from the model's values, and leave the answer in them."""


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
