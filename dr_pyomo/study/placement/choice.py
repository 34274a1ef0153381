"""From a reconciled period and a request to the cheapest set of new meters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, entries
from dr_pyomo.errors import InputError, NotSolvedError, listing, warn
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.values import Amount
from dr_pyomo.status import Status
from dr_pyomo.study.placement.request import Request
from dr_pyomo.study.placement.requirements import Cut, Figures, Shortfall
from dr_pyomo.study.placement.search import cheapest
from dr_pyomo.study.propagation import Restated, unobservable


class Placement(NamedTuple):
    meters: dict[str, tuple[float, float]]  # by variable, the sigma and the cost
    sds: dict[str, float]  # of the required figures, with those meters
    bound: float


def place(restated: Restated, request: Request, gap: float, seconds: float) -> Placement:
    """Raises NotSolvedError if even all the candidates will not do."""
    needs, costs = _Needs(restated, request), np.array(request.costs, float)
    if reasons := needs.reasons(np.ones(len(costs))):
        opening = "No set of these candidates will do. With all of them:"
        raise NotSolvedError("\n".join([opening, *reasons]), Status.INFEASIBLE)
    chosen, bound = cheapest(costs, needs, gap, seconds)
    names, sds = list(request.sigmas), needs.precise.sds(chosen.astype(float)).tolist()
    meters = {names[k]: (float(needs.sigmas[k]), float(costs[k])) for k in np.flatnonzero(chosen)}
    return Placement(meters, dict(zip(request.limits, sds, strict=True)), bound)


def absolute_sigmas(restated: Restated, sigmas: dict[str, Amount]) -> dict[str, float]:
    """A percentage is of the reconciled value."""
    table = restated.values.variables
    known = dict(zip(table.index, np.abs(table.columns["value"]).tolist(), strict=True))
    found = {
        name: absolute + (percent and percent / 100 * known.get(name, np.nan))
        for name, (absolute, percent) in sigmas.items()
    }
    if lacking := [name for name, sigma in found.items() if not sigma > 0]:
        raise InputError(
            f"The candidate {listing(lacking)} has a percent sigma, but the readings give it no "
            "value, or 0. Give the sigma as an amount."
        )
    return found


class _Needs:
    """The requirements, numbered in this order: sds, survival, and two for each pair of faults."""

    def __init__(self, restated: Restated, request: Request) -> None:
        self._restated, self._request, self._names = restated, request, list(request.sigmas)
        self.sigmas = np.array(list(absolute_sigmas(restated, request.sigmas).values()))
        system, period = restated.given()
        meters = restated.problem.plant.meters
        nominal = [meters[tag].nominal if tag in meters else np.nan for tag in period.tags]
        lone = ~system.redundant & ~period.exact & (period.readings != np.array(nominal, float))
        self._lone = period.tags_where(lone)

        def figures(names: Sequence[str]) -> Figures:
            gradients = restated.gradients([*self._names, *names], system.width)
            return Figures(system, restated.problem.kinds, gradients, self.sigmas, lone)

        self.precise = figures(list(request.limits))
        self._lasting = figures(request.survive) if request.survive else None
        self._pairs = [self._both_unknown(pair) for pair in request.distinguish]
        self._caution_guesses(system.null_vector)

    def cuts_at(self, q: Floats) -> list[Cut]:
        return [shortfall.cut for shortfall in self._shortfalls(q)]

    def tangents(self, q: Floats) -> list[Cut]:
        return list(self.precise.tangents(q, np.array(list(self._request.limits.values()))))

    def reasons(self, q: Floats) -> list[str]:
        request, meters = (
            self._request,
            [*(f"a new meter on {n}" for n in self._names), *self._lone],
        )
        figures, failed = [*request.limits, *request.survive], dict[int, list[Shortfall]]()
        for shortfall in self._shortfalls(q):
            failed.setdefault(shortfall.cut.source, []).append(shortfall)
        reasons = []
        for source, shortfalls in failed.items():
            fatal = [meters[each.without] for each in shortfalls if each.without is not None]
            if source >= len(figures):
                first, second = request.distinguish[(source - len(figures)) // 2]
                reasons.append(f"{first} and {second} cannot be told apart.")
            elif fatal:
                names = listing(fatal, last="or")
                reasons.append(f"{figures[source]} is unobservable if {names} fails.")
            elif np.isinf(sd := shortfalls[0].sd):
                reasons.append(f"{figures[source]} is still unobservable.")
            else:
                name = figures[source]
                reasons.append(
                    f"the best sd of {name} is {format_number(sd, 4)}, and "
                    f"{format_number(request.limits[name])} is required."
                )
        return list(dict.fromkeys(reasons))

    def _shortfalls(self, q: Floats) -> Iterator[Shortfall]:
        limits = np.array(list(self._request.limits.values()))
        yield from self.precise.shortfalls(q, limits, 0)
        if self._lasting:
            yield from self._lasting.fragile(q, len(limits))
        first = len(limits) + len(self._request.survive)
        for k, pair in enumerate(self._pairs):
            yield from pair.shortfalls(q, np.full(2, np.inf), first + 2 * k)

    def _both_unknown(self, pair: tuple[Fault, Fault]) -> Figures:
        """Two faults can be told apart if both sizes could be estimated at once."""
        restated = self._restated
        system, period = restated.given(pair)
        faulty = restated.fitter.given(restated.period, pair)[0]
        index = faulty.index
        sizes = [
            (
                k,
                restated.period.variable_of(f.where[0]) if f.kind is Kind.BIAS else index[str(f)],
                1.0,
            )
            for k, f in enumerate(pair)
        ]
        gradients = restated.gradients(self._names, system.width)
        gradients = gradients.above(entries(sizes, (2, system.width)))
        return Figures(
            system, faulty.kinds, gradients, self.sigmas, np.zeros(len(period.tags), bool)
        )

    def _caution_guesses(self, null_vector: Floats) -> None:
        """Slopes are taken at the reconciled values, which an unobservable variable lacks."""
        problem, x = self._restated.problem, self._restated.x
        guessed = (null_vector != 0) & np.isnan(problem.start)
        wanted = self._restated.gradients([*self._names, *self._request.limits], len(x))
        if not unobservable(wanted, null_vector).any():
            return
        moved = x + 1e-3 * guessed * (np.abs(x) + 1)
        for terms in (problem.nonlinear, problem.derived):
            before, after = (terms.jacobian(point).values for point in (x, moved))
            if not np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True):
                names = listing(
                    [problem.names[k] for k in np.flatnonzero(guessed[: problem.shown])]
                )
                warn(
                    f"The readings do not determine {names}, so the sds were worked out at guessed "
                    "values of those. Give each its design value as a start."
                )
                return
