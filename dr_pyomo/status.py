"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """Users get the plain text."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"  # the balances close, but a better answer may exist
    INFEASIBLE = "infeasible"  # no values can satisfy the balances and bounds
    FAILED = "failed"  # the solver stopped without an answer

    @property
    def solved(self) -> bool:
        return self in (Status.OPTIMAL, Status.FEASIBLE)
