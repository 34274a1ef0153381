"""One method over many periods: prepared once in each process, and never stopped by one period."""

import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

from dr_pyomo import methods
from dr_pyomo.errors import DataWarning, InputError
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.options import Choice
from dr_pyomo.fitting.reconciliation import Reconciliation
from dr_pyomo.history.gauges import with_mirrors, with_reference
from dr_pyomo.history.stocks import Follower, caution
from dr_pyomo.parallel import map_in_order
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import consecutive, gauged, with_period, with_stocks
from dr_pyomo.status import Status

T = TypeVar("T")
Workers = int | Executor | None
Request = tuple[Any, str | None, Mapping[str, object]]


def prepare_history(
    plant: Contents,
    readings: Readings,
    method: Any,
    solver: str | None,
    options: Mapping[str, object],
) -> "Batch | Windows":
    """The work to do. Bad input is refused before anything is solved."""
    if methods.is_dynamic(plant):
        return Windows(plant, readings, methods.chosen(plant, method, options), solver)
    plant = with_period(plant, readings)
    prepared = methods.prepare(plant, readings, method, solver, options)[0]
    caution(prepared.problem, readings.tags, readings.times)
    return Batch(plant, readings, (method, solver, options), prepared)


class Windows:
    """A dynamic plant's windows. Each starts from the one before, so they are solved in turn."""

    def __init__(
        self, plant: Contents, readings: Readings, choice: Choice, solver: str | None
    ) -> None:
        from dr_pyomo.dynamic.run import run_windows

        method, self._windows = run_windows(plant, readings, choice, solver)
        self.readings, self.origin = readings, method.origin

    def results(self, workers: Workers = None) -> Iterator[Reconciliation]:
        return self.map(_same)

    def map(
        self, finish: Callable[[Reconciliation], T], workers: Workers = None
    ) -> Generator[T, None, None]:
        return map_in_order(_apply, finish, self._windows, workers=1, label="Windows")


class Batch:
    """A steady plant's periods and a method.

    `request` is the method, solver and options as given, from which each worker prepares its own.
    """

    def __init__(
        self, plant: Contents, readings: Readings, request: Request, method: Method
    ) -> None:
        self.plant, self.readings, self.request = plant, readings, request
        self.method, self.origin = method, method.origin

    def periods(self) -> Iterator[Period]:
        """Each with the stocks that it borrows from its neighbours."""
        method, periods = _prepare_again(self.plant, self.readings, *self.request)
        return with_stocks(method.problem, periods, self.readings.times)

    def results(self, workers: Workers = None) -> Iterator[Reconciliation]:
        return self.map(_same, workers)

    def map(
        self, finish: Callable[[Reconciliation], T], workers: Workers = None
    ) -> Generator[T, None, None]:
        """`finish(result)` for each period in order. It is worked out where the period was
        solved, unless stocks join the periods."""
        if len(self.readings) > 1 and gauged(self.method.problem):
            return self._joined(finish, self._apart(_same, workers))
        return self._apart(finish, workers)

    def _joined(
        self, finish: Callable[[Reconciliation], T], results: Generator[Reconciliation, None, None]
    ) -> Generator[T, None, None]:
        """What stocks add, with no more than three periods at hand."""
        from dr_pyomo.history.window import Solved, settled

        method, times = self.method, self.readings.times
        follows = consecutive(method.problem.plant, times).tolist()
        follower = Follower(method.problem, times, method.prior.false_alarm)
        with closing(results):
            each = zip(results, self.periods(), follows, strict=True)
            solved = (Solved(period, result, joined) for result, period, joined in each)
            for period, result, _ in settled(method, solved):
                whole = with_mirrors(method, period, with_reference(method, period, result))
                yield finish(follower(whole))

    def _apart(
        self, finish: Callable[[Reconciliation], T], workers: Workers
    ) -> Generator[T, None, None]:
        make = partial(_method, self.plant, self.readings[:1], *self.request)
        job = _Job(make, self.method, finish, alone=len(self.readings) == 1)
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
        method: Method | None,
        finish: Callable[[Reconciliation], Any],
        alone: bool,
    ) -> None:
        self._make, self._finish, self._alone = make, finish, alone
        self._method = method

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _Job, (self._make, None, self._finish, self._alone)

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
        return self._finish(
            Reconciliation(Status.FAILED, name, solver, period.time, message=message)
        )


def _prepare_again(*recipe: Any) -> tuple[Method, Iterator[Period]]:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given once already
        return methods.prepare(*recipe)


def _method(*recipe: Any) -> Method:
    return _prepare_again(*recipe)[0]


def _same(result: Reconciliation) -> Reconciliation:
    return result


def _apply(finish: Callable[[Reconciliation], T], result: Reconciliation) -> T:
    return finish(result)
