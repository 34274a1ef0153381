"""What shows only across a history's periods. Each part is worked out when first wanted."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from dr_pyomo.arrays import Bools
from dr_pyomo.critical_values import ALPHA
from dr_pyomo.errors import InputError, suggest
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.events import Event, paired, unexplained
from dr_pyomo.history.lasting import Lasting
from dr_pyomo.history.outliers import leaving_free
from dr_pyomo.history.persistent import Persistent, Recurring, recurring
from dr_pyomo.history.search import Search
from dr_pyomo.history.sigmas import Sigma, estimate_sigmas
from dr_pyomo.history.steady import steady_periods
from dr_pyomo.history.stocks import Break, breaks_of
from dr_pyomo.problem.stocks import gauged


class Across:
    """The lasting faults, and what the periods' own results show beside them."""

    def __init__(
        self, lasting: Lasting, results: Sequence[Reconciliation], is_corrected: bool
    ) -> None:
        self.lasting, self.is_corrected = lasting, is_corrected
        self._batch, self._results = lasting.batch, results

    @property
    def persistent(self) -> list[Persistent]:
        return self.lasting.faults

    @cached_property
    def recurring(self) -> list[Recurring]:
        problem = self._batch.method.problem
        candidates = len(self._batch.readings.tags) + len(problem.nodes) ** 2
        loose = [(event.period, event.finding) for event in self.events]
        return recurring(loose, len(self._results), self._false_alarm, candidates)

    @cached_property
    def events(self) -> list[Event]:
        """The periods' findings that no lasting fault explains."""
        return paired(self._unexplained)

    @cached_property
    def echoes(self) -> set[tuple[int, Fault]]:
        """By period, the findings that name another fault where a lasting one is the cause."""
        lasting = {each.finding.fault.in_one_period for each in self.persistent}
        found = {
            (at, finding.fault)
            for at, result in enumerate(self._results if self.persistent else ())
            if result.solved
            for finding in values_of(result).findings
            if finding.fault not in lasting
        }
        return found - {(event.period, event.finding.fault) for event in self._unexplained}

    @cached_property
    def isolated(self) -> list[Event]:
        """Those that do not recur either."""
        told = {
            (period, finding.fault)
            for each in self.recurring
            for period, finding in zip(each.periods, each.members, strict=True)
        }
        return [event for event in self.events if (event.period, event.finding.fault) not in told]

    @cached_property
    def breaks(self) -> list[Break]:
        """Stocks that do not follow from the period before, even without the lasting faults."""
        found = [each for at, result in enumerate(self._results) for each in breaks_of(result, at)]
        return [each for each in found if self.is_corrected or self._remains(each)]

    def unsteady(self) -> int:
        """How many periods were not steady, if it is there that the balances fail; else 0."""
        if not self._search:
            return 0
        used, steady = self._search.pool.periods, self.steady(None)
        moving, residuals = ~steady[used], self._search.model.residuals
        limits = [test.limit for k in used.tolist() if (test := self._results[k].global_test)]
        failing = (residuals**2).sum(axis=1) > limits
        usual = max(ALPHA, failing[~moving].sum() / max((~moving).sum(), 1))
        trouble = bdtrc(failing[moving].sum() - 1, moving.sum(), usual) < 0.01
        spans = [np.flatnonzero(each.sizes) for each in self.persistent]
        spans += [np.array(each.periods) for each in self.recurring]
        trouble = trouble or any(2 * steady[span].sum() < len(span) for span in spans)
        return int(moving.sum()) if trouble else 0

    @cached_property
    def _unexplained(self) -> list[Event]:
        return unexplained(self._results, self.persistent, self._search)

    def _remains(self, found: Break) -> bool:
        span = slice(found.first, found.last + 1)
        if not any(each.sizes[span].any() for each in self.persistent):
            return True
        batch = self.lasting.correction
        follow = batch.follower(batch.readings.times[span])
        for at, period in enumerate(self.lasting.periods[span], found.first):
            if not (result := follow(batch.method(batch.amended(at, period)))).solved:
                return True
        return any(each.finding.fault == found.finding.fault for each in breaks_of(result, at))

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
        stocks = {variable for pair in gauged(self._batch.method.problem) for variable in pair}
        if tags is None:
            # A stock moves while all flows are steady, and an exact value has no noise to judge by.
            layouts = {period.layout: period for period in self.lasting.periods}.values()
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
        readings, sigmas = np.full((2, len(self.lasting.periods), len(tags) + 1), np.nan)
        for row, period in enumerate(self.lasting.periods):
            place = [position.get(tag, -1) for tag in period.tags]
            readings[row, place], sigmas[row, place] = period.readings, period.sigmas
        return steady_periods(readings[:, :-1], sigmas[:, :-1], window, self._false_alarm)

    @cached_property
    def _variables(self) -> dict[str, int]:
        layouts = {period.tags: period.variables.tolist() for period in self.lasting.periods}
        return {t: v for tags, each in layouts.items() for t, v in zip(tags, each, strict=True)}

    @property
    def _false_alarm(self) -> float:
        return self._batch.method.prior.false_alarm

    @property
    def _search(self) -> Search | None:
        return self.lasting.search
