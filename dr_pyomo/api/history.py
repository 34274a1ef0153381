"""`History` and `reconcile_history`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

from dr_pyomo.api.flowsheet import Flowsheet
from dr_pyomo.api.result import Result, result_of
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import InputError, warn
from dr_pyomo.files.frames import as_readings
from dr_pyomo.fitting.reconciliation import Table, values_of
from dr_pyomo.history.batch import Workers, prepare_history
from dr_pyomo.history.periods import stacked
from dr_pyomo.history.run import Run, run_of
from dr_pyomo.plant.builder import contents_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from dr_pyomo.history.across import Across


def reconcile_history(
    plant: Flowsheet,
    table: Any,
    method: Any = None,
    *,
    solver: str | None = None,
    workers: Workers = None,
    **options: Any,
) -> "History":
    """Balance every period of a table: a DataFrame, long or wide, or the path of a file.

    A period that fails has a Result that says why, and the rest go on. `workers` is a number of
    processes or any `concurrent.futures` executor; by default a long run uses every core. A
    dynamic plant gives one result per window, and is solved in this process.
    """
    contents = contents_of(plant)
    readings = as_readings(table, contents)
    return History(run_of(prepare_history(contents, readings, method, solver, options), workers))


class History(Sequence[Result]):
    """One Result per period, in order, and tables with a row per period.

    Two periods may have the same time, as in the repeated autumn hour, so `period`, the position
    in this sequence, is what identifies one.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._results = tuple(result_of(record, run.origin) for record in run)

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    @overload
    def __getitem__(self, period: int) -> Result: ...
    @overload
    def __getitem__(self, period: slice) -> Sequence[Result]: ...
    def __getitem__(self, period: int | slice) -> Result | Sequence[Result]:
        return self._results[period]

    @cached_property
    def values(self) -> "pd.DataFrame":
        """A column per variable. NaN where it is unobservable or the period was not solved."""
        return self._frame("variables", "value")

    @cached_property
    def sds(self) -> "pd.DataFrame":
        """The standard deviations of `values`."""
        return self._frame("variables", "sd")

    @cached_property
    def adjustments(self) -> "pd.DataFrame":
        """A column per meter: reconciled minus reading."""
        return self._frame("meters", "adjustment")

    @cached_property
    def findings(self) -> "pd.DataFrame":
        """Every period's findings, with its `period` and `time`."""
        import pandas as pd

        rows = [
            {"period": period, "time": result.time, **finding.to_dict()}
            for period, result in enumerate(self._run)
            if result.solved
            for finding in values_of(result).findings
        ]
        columns = ["period", "time", "kind", "where", "size", "sd", "alternatives", "probability"]
        return pd.DataFrame(rows, columns=columns)

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """Per period: `status`, the global test, the number of `findings`, and any `message`."""
        import pandas as pd

        columns = ["status", "objective", "statistic", "dof", "limit", "passed", "findings"]
        rows = [
            (
                str(result.status),
                result.objective,
                *(result.global_test or [None] * 4),
                len(values_of(result).findings) if result.solved else None,
                result.message,
            )
            for result in self._run
        ]
        frame = pd.DataFrame(rows, index=self._times(), columns=[*columns, "message"])
        return frame.astype({"dof": "Int64", "passed": "boolean", "findings": "Int64"})

    @cached_property
    def persistent(self) -> "pd.DataFrame":
        """Faults that last from period `first` to `last`, even if too small for any one period.

        `until` is empty for one that goes on. It began between `earliest` and `latest`.
        """
        import pandas as pd

        across = self._across()
        rows = [
            each.finding.to_dict()
            | {"alternatives": _with_spans(each.finding)}
            | {
                "shape": str(each.finding.fault.shape),
                "first": each.first,
                "last": each.last,
                "percent": each.percent,
                "since": self[each.first].time,
                "until": None if each.ongoing else self[each.last].time,
                "earliest": self[each.earliest].time,
                "latest": self[each.latest].time,
            }
            for each in (across.persistent if across else ())
        ]
        columns = "kind where shape first last since until earliest latest size sd percent"
        return pd.DataFrame(rows, columns=[*columns.split(), "alternatives", "probability"])

    @cached_property
    def totals(self) -> "pd.DataFrame":
        """Each flow's total over the history, from the joint fit, calibration errors included."""
        from dr_pyomo.history.totals import TOTALS

        across = self._across()
        if across and across.left_out:
            warn(f"The totals leave out {across.left_out} of the periods, which were not solved.")
        return _frame(across.totals if across else None, "variable", TOTALS)

    @cached_property
    def calibration(self) -> "pd.DataFrame":
        """Each meter's estimated `error` and its `sd`, the most certain errors first."""
        from dr_pyomo.history.totals import CALIBRATION

        across = self._across()
        return _frame(across.calibration if across else None, "meter", CALIBRATION)

    @cached_property
    def recurring(self) -> "pd.DataFrame":
        """Findings that come back more often than chance would have it, and are not persistent."""
        import pandas as pd

        rows = [
            finding.to_dict()
            | {"periods": len(periods), "first": periods[0], "last": periods[-1]}
            | {"since": self[periods[0]].time, "until": self[periods[-1]].time}
            | {"median": finding.size, "total": total}
            for finding, periods, total, _ in (
                self._run.across.recurring if self._run.batch else ()
            )
        ]
        columns = "kind where periods first last since until median total alternatives"
        return pd.DataFrame(rows, columns=columns.split())

    @cached_property
    def sigmas(self) -> "pd.DataFrame":
        """Per meter, the `stated` sigma and an `estimate` from the scatter of the balances."""
        import pandas as pd

        from dr_pyomo.history.sigmas import Sigma

        sigmas = self._run.across.sigmas if self._run.batch else []
        return pd.DataFrame(sigmas, columns=Sigma._fields).set_index("meter")

    def corrected(self, *, workers: Workers = None) -> "History":
        """The joint fit of all periods, without the calibration errors and the faults: the values
        to book. It is one sparse solve in this process, so `workers` has no effect."""
        run = self._run.corrected()
        return self if run is self._run else History(run)

    def steady(self, tags: Sequence[str] | None = None, window: int = 9) -> "pd.Series[bool]":
        """Per period, whether these meters were steady over the `window` periods around it.

        By default every meter counts, except exact ones and those on stocks.
        """
        import pandas as pd

        if self._run.batch is None:
            raise InputError("Steady periods are picked for a steady plant. This one is dynamic.")
        steady = self._run.across.steady([tags] if isinstance(tags, str) else tags, window)
        return pd.Series(steady, index=self._times(), name="steady")

    def plot(self, variables: Sequence[str] | None = None) -> "Figure":
        """A dynamic plant's readings, outliers, trajectories and biased stretches."""
        if self._run.batch:
            raise InputError(
                "plot draws a dynamic plant's windows. For a steady plant use "
                'history.values.plot(), or history.save("report.html").'
            )
        from dr_pyomo.report.trajectories import trajectories

        return trajectories(self._run, variables)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a workbook, CSV, JSON or an HTML page, by the file's ending."""
        from dr_pyomo.report.exports import save

        save(self._run, path)

    def _repr_html_(self) -> str:
        from dr_pyomo.report.jupyter import run_html

        return run_html(self._run)

    def __repr__(self) -> str:
        counts = Counter(result.status for result in self).most_common()
        return f"<History of {len(self)}: {', '.join(f'{n} {status}' for status, n in counts)}>"

    def _across(self) -> "Across | None":
        """None for a dynamic plant. It warns if the periods could not be fitted together."""
        if self._run.batch is None:
            return None
        if failure := self._run.across.failure:
            warn(failure)
        return self._run.across

    def _times(self) -> "pd.Index[Any]":
        import pandas as pd

        return pd.Index([result.time for result in self], name="time")

    def _frame(self, table: str, column: str) -> "pd.DataFrame":
        import pandas as pd

        names, (figures,) = stacked(self._run, table, column)
        return pd.DataFrame(figures, index=self._times(), columns=names)


def _frame(table: Table | None, label: str, columns: Sequence[str]) -> "pd.DataFrame":
    return (table or Table([], {key: [] for key in columns})).frame(label)


def _with_spans(finding: Finding) -> list[dict[str, Any]]:
    """The alternatives to a lasting fault, each with its own first and last period."""
    both = zip(finding.to_dict()["alternatives"], finding.alternatives, strict=True)
    return [told | {"first": o.fault.span[0], "last": o.fault.span[-1]} for told, o in both]
