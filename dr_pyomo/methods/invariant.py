"""`invariant`: Conceição's loss, which a constant bias does not change. It needs no sigmas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.dynamic.bias_spans import SEEN, gram_and_scores
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.method import BiasOptions, WindowMethod
from dr_pyomo.dynamic.same_sign import with_other_fits
from dr_pyomo.dynamic.shooting import Point, Shooting, WindowFit
from dr_pyomo.dynamic.swarm_integrator import SwarmIntegrator
from dr_pyomo.dynamic.tau import FEWEST, Summariser, summary
from dr_pyomo.dynamic.window_fit import CONVEX, Linear
from dr_pyomo.errors import InputError, NotSolvedError, listing
from dr_pyomo.faults import bias
from dr_pyomo.fitting.options import at_least, option
from dr_pyomo.problem.dynamics import Dynamics
from dr_pyomo.problem.window import Window
from dr_pyomo.solvers.population import Best, differential_evolution
from dr_pyomo.status import Status

_FAR = 1e6  # so far from the readings, rounding hides their noise and any fit looks perfect
_RESOLUTION = 1e-5  # of a meter's usual reading: what the integration can be trusted to


@dataclass(frozen=True)
class InvariantOptions(BiasOptions):
    seed: int = option(0, at_least(0))
    population: int = option(40, at_least(3))
    iterations: int = option(400, at_least(1))


class Desirability:
    """The paper's Eqs. 9 to 11, for a population of trajectories: meters × samples × members."""

    def __init__(self, readings: Floats, suspects: Bools) -> None:
        """`readings` has a row for each meter, with NaN for a gap."""
        self._suspects = suspects[:, None]
        self._read = [slice(None) if row.all() else row for row in ~np.isnan(readings)]
        self._series = [row[~np.isnan(row), None] for row in readings]
        self._sizes = np.array([_size(series[:, 0]) for series in self._series])
        pairs = zip(self._series, self._sizes, strict=True)
        self._summaries = [Summariser(len(y), _RESOLUTION * size) for y, size in pairs]

    def __call__(self, trajectories: Floats) -> tuple[Floats, Floats]:
        """(−D, how many meters are biased). Where D is 0, the statistics' sum leads the way."""
        meters = zip(self._series, self._read, self._summaries, trajectories, strict=True)
        found = [summarise(y - x[read]) for y, read, summarise, x in meters]
        location, scale, _, one_sided = np.array(found).swapaxes(0, 1)
        biased = one_sided * self._suspects
        statistics = np.hypot((1 - biased) * location, scale) / self._sizes[:, None]
        statistics[np.abs(location) > _FAR * self._sizes[:, None]] = np.inf
        overall = np.maximum(1 - statistics, 0).prod(axis=0) ** (1 / len(found))
        return np.where(overall > 0, -overall, statistics.sum(axis=0)), biased.sum(axis=0)


class Invariant(WindowMethod):
    Options = InvariantOptions
    SOLVER = "de"
    NEEDS_SIGMAS = False

    def __init__(self, name: str, dynamics: Dynamics, solver: str | None, options: Any) -> None:
        super().__init__(name, dynamics, solver, options)
        problem = dynamics.problem
        boxed = np.isfinite(problem.upper - problem.lower)
        problems = [
            f"The method invariant searches between each state's bounds, and {problem.names[k]} "
            "has neither a meter nor both bounds. Give it a min and a max."
            for k in np.setdiff1d(dynamics.states[~boxed[dynamics.states]], dynamics.measured)
        ]
        problems += [
            f"The method invariant needs a meter or an equation for {problem.names[k]}. Add one, "
            f"such as der({problem.names[k]}) = 0, or use moving-horizon."
            for k in np.setdiff1d(dynamics.free, dynamics.measured)
        ]
        self._judged = np.flatnonzero(~np.isin(dynamics.measured, dynamics.drivers))
        if not len(self._judged):
            problems.append("The method invariant needs a meter on more than the plant's inputs.")
        if problems:
            raise InputError(problems)
        bounded = np.flatnonzero(np.isfinite(problem.lower) | np.isfinite(problem.upper))
        extra = np.setdiff1d(bounded, [*dynamics.measured[self._judged], *dynamics.drivers])
        self._columns = np.append(dynamics.measured[self._judged], extra)
        self._swarm = SwarmIntegrator(self.integrator, self._columns)

    def estimate(self, window: Window) -> Estimate:
        shooting = Shooting(self.integrator, _with_sigmas(window, window.readings))
        start = shooting.fit(WindowFit(shooting.start(), (), np.zeros(0)), CONVEX, 0.5, 20).point
        shooting.mesh, suspects = start.trajectory.mesh, self._accusable(window, start.linear)
        for _ in range(3):
            best, seen = self._search(shooting, suspects)
            point = shooting.at(np.append(best.point, shooting.drivers))
            errors = np.abs(point.values[:, self._columns] - seen) / shooting.noise[self._columns]
            if errors.max() < 0.05:
                break
            shooting.mesh = point.trajectory.mesh
        else:
            raise NotSolvedError("The plant is too stiff for this search. Use moving-horizon.")
        shooting.require_bounds(point)
        if best.violation >= 1:
            raise NotSolvedError(
                f"No trajectory was found with at most {self.options.max_biases} biased meters. "
                "Raise max_biases.",
                Status.INFEASIBLE,
            )
        return self._concluded(window, point, suspects, -best.objective)

    def _accusable(self, window: Window, linear: Linear) -> list[int]:
        """Other initial states can mimic a bias on, say, the level of a tank between two pumps.
        The loss would then accuse that meter at no cost, and take any value for the level."""
        suspects = [meter for meter in self.suspects(window) if meter in self._judged]
        held = linear._replace(slopes=linear.slopes[:, : len(self.dynamics.states)])
        biases = [linear.bias(meter) for meter in suspects]
        information, _, sizes = gram_and_scores(held, np.ones(len(held.residuals)), biases)
        return np.array(suspects, int)[information.diagonal() > SEEN * sizes].tolist()

    def _search(self, shooting: Shooting, suspects: list[int]) -> tuple[Best, Floats]:
        """The best initial states, and their trajectory as the search saw it."""
        window, problem, options = shooting.window, self.dynamics.problem, self.options
        read = np.flatnonzero(~np.isnan(window.readings[:, self._judged]).all(axis=0))
        if not len(read):
            raise NotSolvedError("The window has readings of the plant's inputs only.")
        meters = self._judged[read]
        loss = Desirability(window.readings[:, meters].T, np.isin(meters, suspects))
        trajectories = self._trajectories(shooting)
        limits = np.array([problem.lower, problem.upper, shooting.noise])
        lower, upper, noise = limits[:, self._columns, None]
        most = np.inf if options.max_biases is None else options.max_biases
        judged = slice(len(read)) if len(read) == len(self._judged) else read

        def evaluate(states: Floats) -> tuple[Floats, Floats]:
            found = trajectories(states)
            objective, biased = loss(found[judged])
            beyond = np.maximum(lower - found.min(axis=1), found.max(axis=1) - upper) / noise
            beyond = np.maximum(beyond - 0.01, 0).sum(axis=0)
            return objective, np.maximum(biased - most, 0) + beyond

        best = differential_evolution(
            evaluate,
            *self._box(shooting),
            seed=options.seed,
            population=options.population,
            iterations=options.iterations,
            seconds=options.time_limit,
        )
        return best, trajectories(best.point[None])[..., 0].T

    def _trajectories(self, shooting: Shooting) -> Callable[[Floats], Floats]:
        drivers = np.hstack([shooting.window.inputs, shooting.drivers])
        along, start = (
            self._swarm.along(shooting.mesh, drivers),
            self.integrator.point(shooting.guess),
        )

        def trajectories(states: Floats) -> Floats:
            points = np.repeat(start[None], len(states), axis=0)
            points[:, : states.shape[1]] = states
            return along(points)

        return trajectories

    def _box(self, shooting: Shooting) -> tuple[Floats, Floats]:
        """The states' bounds. One that is missing is put well clear of the first readings."""
        problem, states = self.dynamics.problem, self.dynamics.states
        guess = shooting.guess[states]
        reach = np.maximum(np.abs(guess) / 2, 30 * shooting.noise[states])
        lower, upper = problem.lower[states], problem.upper[states]
        return np.where(np.isinf(lower), guess - reach, lower), np.where(
            np.isinf(upper), guess + reach, upper
        )

    def _concluded(
        self, window: Window, point: Point, suspects: list[int], best: float
    ) -> Estimate:
        """Each meter's τ scale stands in for its sigma from here on."""
        dynamics, meters = self.dynamics, window.observed[1]
        residuals = window.readings - point.values[:, dynamics.measured]
        noise = np.where(np.isin(dynamics.measured, dynamics.free), window.readings, residuals)
        shooting = Shooting(self.integrator, _with_sigmas(window, noise))
        sizes, flagged = {}, np.zeros(len(meters), bool)
        for meter in np.intersect1d(self._judged, meters).tolist():
            own = residuals[window.observed][meters == meter]
            found = summary(own, _RESOLUTION * _size(window.series(meter)))
            flagged[meters == meter] = np.abs(own - found.location) > found.reach
            if found.one_sided and meter in suspects:
                sizes[bias(dynamics.tags[meter], range(len(window)))] = (
                    found.location / shooting.usual[meter]
                )
        fit = WindowFit(
            shooting.at(point.unknowns), tuple(sizes), np.array(list(sizes.values()), float)
        )
        notes = []
        if held := [dynamics.names[k] for k in dynamics.free]:
            notes.append(f"The readings of {listing(held)} drive the plant and are not adjusted.")
        if self.options.max_biases is None and 2 * len(sizes) > len(self._judged):
            notes.append("Nothing limits how many meters are accused. Set max_biases.")
        estimate = Estimate(
            shooting, fit, max(best, 0.0), self.suspects(window), notes=notes, flagged=flagged
        )
        return with_other_fits(estimate, self.options.max_biases)


def _size(series: Floats) -> float:
    """What a meter's statistic is divided by: its readings' location, unless that is near 0."""
    location, scale, *_ = summary(series)
    return float(max(abs(location), 3 * scale) or np.abs(series).max() or 1.0)


def _with_sigmas(window: Window, residuals: Floats) -> Window:
    """The window with each meter's sigma estimated from its column of residuals.

    The scale of their differences is taken if it is much less, as a poor fit does not inflate it.
    """
    sigmas = window.sigmas.copy()
    for meter in np.unique(window.observed[1]):
        own = residuals[~np.isnan(residuals[:, meter]), meter]
        scale = summary(own).scale
        if len(own) >= FEWEST:
            scale = min(scale, summary(np.diff(own)).scale)
        sigmas[:, meter] = max(scale, _RESOLUTION * _size(window.series(meter)))
    return replace(window, sigmas=sigmas)
