"""What every method gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Time

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


class Finding(NamedTuple):
    """A `bias` at (meter,), a `leak` at (node,) or a `movement` at (from, to).

    `unit` is that of the size, where known. An alternative is a fault that could stand in this
    one's place; its `likelihood` is relative to this one's, and `equivalent` says that it fits
    exactly as well. `more` counts the alternatives beyond those listed. An alternative may need a
    second fault `beside` it, or may explain a second finding too, which it also `replaces`.
    It `resizes` the other findings whose sizes would change with it: these hold the new sizes.
    """

    kind: str
    where: tuple[str, ...]
    size: float
    sd: float | None = None
    unit: str | None = None
    alternatives: tuple["Finding", ...] = ()
    more: int = 0
    equivalent: bool = False
    likelihood: float = 1.0
    beside: "Finding | None" = None
    replaces: "Finding | None" = None
    resizes: tuple["Finding", ...] = ()

    def to_dict(self) -> dict[str, Any]:
        others = [other._as_alternative() for other in self.alternatives]
        unlisted = {"more_alternatives": self.more} if self.more else {}
        return self._identity() | {"sd": self.sd, "alternatives": others} | unlisted

    def _as_alternative(self) -> dict[str, Any]:
        fields = self._identity() | {"equivalent": self.equivalent, "likelihood": self.likelihood}
        if self.beside:
            fields["beside"] = self.beside._identity()
        if self.replaces:
            fields["replaces"] = {"kind": self.replaces.kind, "where": list(self.replaces.where)}
        if self.resizes:
            fields["resizes"] = [other._identity() for other in self.resizes]
        return fields

    def _identity(self) -> dict[str, Any]:
        return {"kind": self.kind, "where": list(self.where), "size": self.size}


class GlobalTest(NamedTuple):
    """The χ² test of the raw readings. With no redundancy, `dof` is 0 and nothing is tested."""

    statistic: float
    dof: int
    limit: float
    passed: bool


class Table(NamedTuple):
    """Named rows and columns, kept as arrays until somebody wants a DataFrame or JSON."""

    index: Sequence[str]  # type: ignore[assignment]
    columns: Mapping[str, Any]

    def frame(self, label: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(dict(self.columns), index=pd.Index(self.index, name=label), copy=True)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        keys = list(self.columns)
        rows = zip(*(_plain(column) for column in self.columns.values()), strict=True)
        return {name: dict(zip(keys, row)) for name, row in zip(self.index, rows)}  # noqa: B905


class Values(NamedTuple):
    """The tables of a solved period. The package's reports read these; users get DataFrames."""

    variables: Table  # value, sd, class, ambiguous
    meters: Table  # reading, sigma, adjustment, test, measures
    nodes: Table  # before, after, test
    findings: tuple[Finding, ...]
    point: Floats | None = None  # where a steady plant was linearised; empty if it is linear
    earlier: Table | None = None  # a window's readings by time and tag, if no window came before


class Origin(NamedTuple):
    """What a result was made from, for reports to draw and to record."""

    plant: Contents
    options: Mapping[str, object]  # every option of the method, defaults included


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One period's reconciliation.

    `status` is `optimal`, `feasible`, `infeasible` or `failed`. The last two carry no values:
    `message` says why, and asking for a table raises NotSolvedError. `notes` are cautions about
    a result that stands, and `details` holds what is particular to the method.
    """

    status: str
    method: str
    solver: str | None = None
    time: Time = None
    objective: float | None = None
    gap: float | None = None
    global_test: GlobalTest | None = None
    message: str | None = None
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    _values: Values | None = None
    _origin: "Origin | None" = None

    @property
    def solved(self) -> bool:
        return self._values is not None

    @cached_property
    def variables(self) -> "pd.DataFrame":
        """Per variable: `value`, `sd`, `class` and `ambiguous`."""
        return values_of(self).variables.frame("variable")

    @cached_property
    def meters(self) -> "pd.DataFrame":
        """Per meter that was read: `reading`, `sigma`, `adjustment`, `test` and `measures`."""
        return values_of(self).meters.frame("meter")

    @cached_property
    def nodes(self) -> "pd.DataFrame":
        """Per node: inflow − outflow − change `before` and `after`, and the nodal `test`."""
        return values_of(self).nodes.frame("node")

    @cached_property
    def findings(self) -> "pd.DataFrame":
        """Per fault: `kind`, `where`, `size`, `sd`, `alternatives` and `more_alternatives`."""
        import pandas as pd

        rows = [f.to_dict() | {"more_alternatives": f.more} for f in values_of(self).findings]
        columns = ["kind", "where", "size", "sd", "alternatives", "more_alternatives"]
        return pd.DataFrame(rows, columns=columns).astype({"size": float, "sd": float})

    @cached_property
    def tests(self) -> "pd.DataFrame":
        """The classical tests of the raw readings at 5%, corrected for how many there are.

        The index is (`test`, `where`), with the tests `global`, `measurement`, `nodal`, `glr-bias`
        and `glr-leak`. The columns are `statistic`, `limit`, `p_value`, `passed`, `size` and `sd`.
        """
        from dr_pyomo.report.classical import classical_tests

        return classical_tests(self)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        values, test = self._values, self.global_test
        optional = {"message": self.message, "notes": list(self.notes), "details": self.details}
        return {
            "format": FORMAT,
            "time": self.time.isoformat() if isinstance(self.time, datetime) else self.time,
            "status": self.status,
            "method": self.method,
            "solver": self.solver,
            "objective": self.objective,
            **({} if self.gap is None else {"gap": self.gap}),
            "variables": values.variables.to_dict() if values else {},
            "meters": values.meters.to_dict() if values else {},
            "global_test": None if test is None else _test_dict(test),
            "findings": [finding.to_dict() for finding in values.findings] if values else [],
            **{key: value for key, value in optional.items() if value},
        }

    def save(self, path: str | PathLike[str]) -> None:
        """Write a workbook, CSV, JSON or an HTML page, by the file's ending."""
        from dr_pyomo.report.exports import save

        save([self], path)

    def _repr_html_(self) -> str:
        from dr_pyomo.report.jupyter import result_html

        return result_html(self)

    def __repr__(self) -> str:
        outcome = f"{len(self._values.findings)} findings" if self._values else self.message
        return f"<Result {self.status} by {self.method}: {outcome}>"


def values_of(result: Result) -> Values:
    if result._values is None:
        raise NotSolvedError(f"This result has no values. {result.message}", result.status)
    return result._values


def _test_dict(test: GlobalTest) -> dict[str, Any]:
    return test._asdict() | {"statistic": test.statistic if np.isfinite(test.statistic) else None}


def _plain(column: Floats | Sequence[Any]) -> Sequence[Any]:
    if not isinstance(column, np.ndarray):
        return column
    if column.dtype.kind == "f" and not (finite := np.isfinite(column)).all():
        column = np.where(finite, column, None)  # type: ignore[call-overload]
    return column.tolist()  # type: ignore[no-any-return, union-attr]
