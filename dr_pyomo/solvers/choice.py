"""Choosing a solver by name. Each solver's interface is imported only when it is chosen."""

from typing import Any

from dr_pyomo.errors import InputError
from dr_pyomo.solvers.session import EXECUTABLE, POPULATION_SOLVERS, Limits, Session

_ALIASES = {
    "bundled": "ipopt",
    "casadi": "ipopt",
    "particle-swarm": "pso",
    "state-transition": "sta",
    "differential-evolution": "de",
}


def canonical_name(solver: str | None) -> str | None:
    """Return the solver's canonical name: in lower case, with any alias resolved.

    None and `direct` both give None, which leaves the method to solve in its default way.
    """
    name = str(solver).strip().lower()
    return None if solver is None or name == "direct" else _ALIASES.get(name, name)


def require_installed(solver: str | None) -> str | None:
    """Return the solver's canonical name, or raise an InputError that says how to install it."""
    name = canonical_name(solver)
    if name is None:
        return None
    if name == "cyipopt":
        try:
            import cyipopt  # noqa: F401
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
    """Return a session that solves the Pyomo model with this solver.

    `solver` is a canonical name, as `require_installed` returns it. `integer` says that the model
    has integer variables.
    """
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
