"""One method over many periods: prepared once in each process, and never stopped by one period."""

import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from dr_pyomo import methods
from dr_pyomo.errors import DataWarning, InputError
from dr_pyomo.history.gauges import with_mirrors, with_reference
from dr_pyomo.history.neighbours import Solved, settled
from dr_pyomo.history.stocks import Follower, caution
from dr_pyomo.methods.method import Method
from dr_pyomo.parallel import map_in_order
from dr_pyomo.plant.flowsheet import Flowsheet
from dr_pyomo.plant.readings import Readings, Time
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import gauged, with_period, with_stocks
from dr_pyomo.result import Result

T = TypeVar("T")
Workers = int | Executor | None


class Batch:
    """A plant, its readings and a method. Bad input is refused before anything is solved."""

    def __init__(
        self,
        plant: Flowsheet,
        readings: Readings,
        method: Any,
        solver: str | None,
        options: Mapping[str, object],
    ) -> None:
        self.plant, self.readings = plant, readings
        self._choice = (method, solver, options)
        self.dynamic = methods.is_dynamic(plant)
        if not self.dynamic:
            self.plant = with_period(plant, readings)
            self.method = methods.prepare(self.plant, readings, *self._choice)[0]
            caution(self.method.problem, readings.tags, readings.times)

    def periods(self) -> Iterator[Period]:
        """A steady plant's periods, as they are solved."""
        method, periods = _prepare_again(self.plant, self.readings, *self._choice)
        return with_stocks(method.problem, periods, self.readings.times)

    def results(self, workers: Workers = None) -> Iterator[Result]:
        if self.dynamic:
            return self.map(_same)
        origin = self.method.origin
        return (replace(result, _origin=origin) for result in self.map(_detached, workers))

    def map(
        self, finish: Callable[[Result], T], workers: Workers = None
    ) -> Generator[T, None, None]:
        """`finish(result)` for each period in order. It is worked out where the period was
        solved, unless stocks join the periods."""
        if self.dynamic:
            windows = methods.run(self.plant, self.readings, *self._choice)
            return map_in_order(_apply, finish, windows, workers=1, label="Windows")
        if len(self.readings) > 1 and gauged(self.method.problem):
            return self._joined(finish, self._apart(_detached, workers))
        return self._apart(finish, workers)

    def maker(self) -> Callable[[], Method]:
        """What a worker prepares the method with."""
        return partial(_method, self.plant, self.readings[:1], *self._choice)

    def follower(self, times: Sequence[Time]) -> Follower:
        method = self.method
        return Follower(method.problem, times, method.candidates.false_alarm)

    def _joined(
        self, finish: Callable[[Result], T], results: Generator[Result, None, None]
    ) -> Generator[T, None, None]:
        """What stocks add, with no more than three periods at hand."""
        method = self.method
        with closing(results):
            solved = (
                Solved(period, with_reference(method, period, result))
                for result, period in zip(results, self.periods(), strict=True)
            )
            whole = (with_mirrors(method, *each) for each in settled(method, solved))
            yield from map(finish, map(self.follower(self.readings.times), whole))

    def _apart(self, finish: Callable[[Result], T], workers: Workers) -> Generator[T, None, None]:
        job = _Job(self.maker(), self.method, finish, alone=len(self.readings) == 1)
        total = len(self.readings)
        return map_in_order(
            _Job.solve,
            job,
            self.periods(),
            total=total,
            workers=workers,
            label="Periods",
            lost=job.lost,
        )


class _Job:
    """What a worker needs. The prepared method does not travel: each worker makes its own."""

    def __init__(
        self,
        make: Callable[[], Method],
        method: Method,
        finish: Callable[[Result], Any],
        alone: bool,
    ) -> None:
        self._make, self._finish, self._alone = make, finish, alone
        self._method: Method | None = method

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_method": None}

    def solve(self, period: Period) -> Any:
        self._method = method = self._method or self._make()
        try:
            return self._finish(method(period))
        except Exception as error:
            if self._alone and isinstance(error, InputError):
                raise
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            return self._fail(period, f"{kind}{error}")

    def lost(self, period: Period) -> Any:
        return self._fail(period, "The process that was solving this period died.")

    def _fail(self, period: Period, message: str) -> Any:
        assert self._method is not None
        name, solver = self._method.name, self._method.solver
        name = getattr(name, "name", name)
        return self._finish(Result("failed", name, solver, period.time, message=message))


def _prepare_again(*recipe: Any) -> tuple[Method, Iterator[Period]]:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given once already
        return methods.prepare(*recipe)


def _method(*recipe: Any) -> Method:
    return _prepare_again(*recipe)[0]


def _same(result: Result) -> Result:
    return result


def _detached(result: Result) -> Result:
    """Without the plant, which would otherwise come back from a worker with every period."""
    return replace(result, _origin=None)


def _apply(finish: Callable[[Result], T], result: Result) -> T:
    return finish(result)
