"""What shows only across a history's periods. Each part is worked out when first wanted."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Bools
from dr_pyomo.errors import InputError, suggest
from dr_pyomo.history.batch import Batch
from dr_pyomo.history.outliers import leaving_free
from dr_pyomo.history.persistent import Persistent, Recurring, persistent, recurring
from dr_pyomo.history.pool import Pool, pool_of
from dr_pyomo.history.search import Search
from dr_pyomo.history.sigmas import Sigma, estimate_sigmas
from dr_pyomo.history.steady import steady_periods
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import gauged
from dr_pyomo.result import Result

# Of a single period's sd. Below it, the curvature of nonlinear balances could pass for a fault.
_NONLINEAR_FLOOR = 0.15


class Across:
    """For a dynamic plant, whose windows overlap, every list is empty."""

    def __init__(self, batch: Batch, results: Sequence[Result]) -> None:
        self._batch, self._results = batch, results

    @cached_property
    def pool(self) -> Pool | None:
        batch = self._batch
        return None if batch.dynamic else pool_of(batch.method, self._periods, self._results)

    @cached_property
    def persistent(self) -> list[Persistent]:
        return persistent(self._search) if self._search else []

    @cached_property
    def recurring(self) -> list[Recurring]:
        if self._batch.dynamic:
            return []
        problem = self._batch.method.problem
        candidates = len(self._batch.readings.tags) + len(problem.nodes) ** 2
        return recurring(self._results, self.persistent, self._false_alarm, candidates)

    @property
    def unsettled(self) -> bool:
        """Whether one fault is a gross error in many periods, but has no steady size."""
        if not self._search:
            return False
        cleaned = self._search.model.cleaned
        often = cleaned.upward + cleaned.downward > max(len(cleaned.costs) / 5, 4)
        return bool((often | cleaned.habitual).any())

    @cached_property
    def sigmas(self) -> list[Sigma]:
        if not self._search:
            return []
        pool, problem = self._search.pool, self._batch.method.problem
        correlated = {tag for pair in problem.plant.correlations for tag in pair[:2]}
        model = self._search.model
        cleaned = leaving_free(pool, model.residuals, model.cleaned.habitual)  # not noise
        return estimate_sigmas(pool, cleaned, correlated, self._false_alarm)

    def steady(self, tags: Collection[str] | None, window: int = 9) -> Bools:
        if self._batch.dynamic:
            raise InputError("Steady periods are picked for a steady plant. This one is dynamic.")
        stocks = {variable for pair in gauged(self._batch.method.problem) for variable in pair}
        if tags is None:
            # A stock moves while all flows are steady, and an exact value has no noise to judge by.
            layouts = {period.layout: period for period in self._periods}.values()
            noisy = {period.tags[k] for period in layouts for k in period.adjustable}
            tags = [t for t, v in self._variables.items() if t in noisy and v not in stocks]
        problems = [
            f'There is no reading of "{tag}". {suggest(tag, self._variables, "Name meters.")}'
            for tag in map(str, tags)
            if tag not in self._variables
        ]
        if not isinstance(window, int) or window < 3:
            problems.append(f"window is {window!r}. Give a whole number of 3 or more periods.")
        if problems:
            raise InputError(problems)
        position = {tag: k for k, tag in enumerate(tags)}
        readings, sigmas = np.full((2, len(self._periods), len(tags) + 1), np.nan)
        for row, period in enumerate(self._periods):
            place = [position.get(tag, -1) for tag in period.tags]
            readings[row, place], sigmas[row, place] = period.readings, period.sigmas
        return steady_periods(readings[:, :-1], sigmas[:, :-1], window, self._false_alarm)

    @cached_property
    def _periods(self) -> list[Period]:
        return list(self._batch.periods())

    @cached_property
    def _variables(self) -> dict[str, int]:
        layouts = {period.tags: period.variables.tolist() for period in self._periods}
        return {t: v for tags, each in layouts.items() for t, v in zip(tags, each, strict=True)}

    @property
    def _false_alarm(self) -> float:
        return self._batch.method.candidates.false_alarm

    @cached_property
    def _search(self) -> Search | None:
        if self.pool is None:
            return None
        floor = _NONLINEAR_FLOOR if self._batch.method.problem.nonlinear else 0.0
        search = Search(self.pool, self._false_alarm, floor)
        search.run()
        return search
