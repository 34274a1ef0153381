"""Fitting a trajectory to a window. The unknowns are the initial states and the free variables."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.dynamic.bias_spans import Biases
from dr_pyomo.dynamic.integrator import Accuracy, Integrator, Trajectory
from dr_pyomo.dynamic.window_fit import CONVEX, MIXTURE, Linear, Loss, Normal
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.problem.dynamics import first_values
from dr_pyomo.problem.window import Window
from dr_pyomo.status import Status

_FIRMNESS = 0.01  # passing a bound by this part of the variable's noise costs as much as a sigma
_LEAST_DAMPING = 1e-6


class Point:
    """A trajectory, and the readings' residuals from it in sigmas, before any bias."""

    def __init__(self, shooting: "Shooting", unknowns: Floats, trajectory: Trajectory) -> None:
        self._shooting, self.unknowns, self.trajectory = shooting, unknowns, trajectory
        self.values = trajectory.values
        self.residuals = (shooting.targets - self.values[shooting.cells]) / shooting.sigmas
        problem = shooting.window.dynamics.problem
        own = self.values[:, shooting.bounded]
        beyond = [problem.lower[shooting.bounded] - own, own - problem.upper[shooting.bounded]]
        self.excess = (np.array(beyond) / (_FIRMNESS * shooting.noise[shooting.bounded])).ravel()

    @cached_property
    def slopes(self) -> Floats:
        """samples × columns × unknowns, with each unknown in units of its typical size."""
        return self._shooting.integrator.slopes(self.trajectory) * self._shooting.typical

    @cached_property
    def linear(self) -> Linear:
        shooting = self._shooting
        slopes = self.slopes[shooting.cells] / shooting.sigmas[:, None]
        if not np.abs(slopes).max(initial=0) < 1e100:
            raise NotSolvedError(
                "The integration diverges: the end of the window depends too steeply on its "
                "start. Check the equations' signs, or choose a shorter window."
            )
        window = shooting.window
        samples, meters = window.observed
        per_unit = shooting.usual[meters] / shooting.sigmas
        return Linear(
            slopes, self.residuals, samples, meters, per_unit, len(window), window.dynamics.tags
        )

    @cached_property
    def excess_slopes(self) -> Floats:
        """The derivatives of `excess`, which is how far each bound is passed at each sample."""
        shooting = self._shooting
        firmness = _FIRMNESS * shooting.noise[shooting.bounded, None]
        slopes = (self.slopes[:, shooting.bounded] / firmness).reshape(-1, len(self.unknowns))
        return np.nan_to_num(np.vstack([-slopes, slopes]), posinf=0, neginf=0)


class WindowFit(NamedTuple):
    """A trajectory, and the biases that go with it."""

    point: Point
    biases: Biases
    sizes: Floats  # of the biases, each in its meter's usual sigma
    converged: bool = True

    @property
    def extents(self) -> list[list[int]]:
        """For each bias: its meter, its first sample, and the sample after its last."""
        return list(self.point.linear.extents(self.biases).tolist()) if self.biases else []

    @property
    def meters(self) -> list[int]:
        """The meter of each bias."""
        return [meter for meter, _, _ in self.extents]

    def left(self, columns: Floats | None = None) -> Floats:
        """The residuals that the biases leave."""
        columns = self.point.linear.columns(self.biases) if columns is None else columns
        return self.point.residuals - columns @ self.sizes

    def cost(self, loss: Loss, columns: Floats | None = None) -> float:
        """The loss of the residuals, plus a penalty for passing a bound."""
        excess = np.maximum(self.point.excess, 0)
        return float(loss.cost(self.left(columns)).sum() + excess @ excess)


class Shooting:
    """Single shooting: a window is integrated from its start, and the start adjusted to fit.

    `guess` holds a value of each variable at the window's start.
    """

    def __init__(self, integrator: Integrator, window: Window, guess: Floats | None = None) -> None:
        self.integrator, self.window, dynamics = integrator, window, window.dynamics
        problem, (samples, meters) = dynamics.problem, window.observed
        early = first_values(problem, dynamics.measured, window.early())
        self.guess = early if guess is None else guess[: len(early)]
        self.cells = samples, dynamics.measured[meters]
        self.sigmas = window.sigmas[samples, meters]
        self.targets = window.readings[samples, meters]
        self.usual = np.ones(len(dynamics.tags))  # each meter's median sigma
        self.drivers = np.tile(self.guess[dynamics.free], (len(window), 1))
        size = np.maximum(np.abs(self.guess), np.abs(early))
        noise, precision = np.full(len(size), np.inf), 0.05
        for meter in np.unique(meters):
            own, variable = meters == meter, dynamics.measured[meter]
            self.usual[meter] = sigma = np.median(self.sigmas[own])
            if variable in dynamics.free:
                self._start_from(own, int(np.searchsorted(dynamics.free, variable)))
            low, high = np.sort(self.targets[own])[[own.sum() // 5, -1 - own.sum() // 5]]
            precision = min(precision, sigma / max(high - low, sigma))
            size[variable] = max(size[variable], abs(low), abs(high), sigma)
            noise[variable] = min(noise[variable], sigma)
        size = np.where(size > 0, size, np.fmax(np.abs(problem.start), 1.0))
        floor = np.where(np.isinf(noise), 1e-7 * size, 3e-3 * noise)
        self.noise = np.where(np.isinf(noise), 0.01 * size, noise)
        self.typical = np.append(size[dynamics.states], np.tile(size[dynamics.free], len(window)))
        self.bounded = np.flatnonzero(np.isfinite(problem.lower) | np.isfinite(problem.upper))
        self.accuracy = Accuracy(max(3e-3 * precision, 1e-8), floor[dynamics.states])
        self.mesh = integrator.mesh(window.clock)

    def start(self) -> Point:
        """The trajectory from the guess."""
        states = self.guess[self.window.dynamics.states]
        return self.at(np.append(states, self.drivers))

    def at(self, unknowns: Floats) -> Point:
        """The trajectory for these unknowns. Raises NotSolvedError if there is none."""
        dynamics, values = self.window.dynamics, self.guess.copy()
        values[dynamics.states] = unknowns[: len(dynamics.states)]
        free = unknowns[len(dynamics.states) :].reshape(len(self.window), len(dynamics.free))
        drivers = np.hstack([self.window.inputs, free])
        start = self.integrator.point(values)
        return Point(self, unknowns, self.integrator.run(start, drivers, self.mesh, self.accuracy))

    def fit(self, fit: WindowFit, loss: Loss, tolerance: float, iterations: int) -> WindowFit:
        """Levenberg and Marquardt's method, with the readings reweighted at each step."""
        columns = fit.point.linear.columns(fit.biases)
        cost, damping = fit.cost(loss, columns), _LEAST_DAMPING
        for _ in range(iterations):
            step, expected = self._step(fit, loss, None, damping, tolerance)
            if cost - expected < tolerance * (1 + 1e-4 * cost):
                return fit._replace(converged=True)
            trial = self._moved(fit, step)
            if trial is not None and (new := trial.cost(loss, columns)) < cost:
                fit, cost, damping = trial, new, max(damping / 10, _LEAST_DAMPING)
            else:
                shrinking = (cost - expected) / max(float(step @ step), 1e-300)
                damping = max(10 * damping, shrinking)
        return fit._replace(converged=False)

    def refit(self, point: Point, biases: Biases, weights: Floats, iterations: int) -> WindowFit:
        """The mixture's fit with other biases, starting with the outliers that `weights` mark."""
        fit = WindowFit(point, biases, np.zeros(len(biases)))
        step = self._step(fit, MIXTURE, weights, _LEAST_DAMPING, np.inf)[0]
        expected = point.residuals - point.linear.design(biases) @ step
        moved, columns = self._moved(fit, step), point.linear.columns(biases)
        if moved is None or np.abs(moved.left(columns) - expected).max(initial=0) > 1:
            near = min(filter(None, [fit, moved]), key=lambda f: f.cost(CONVEX, columns))
            moved = self.fit(near, CONVEX, 0.1, iterations)
        return self.fit(moved, MIXTURE, 1e-4, iterations)

    def beyond_bounds(self, point: Point, slack: float) -> list[str]:
        """The variables and inequalities that pass a bound by over this part of their noise."""
        passed = (point.excess * _FIRMNESS > slack).reshape(2 * len(self.window), -1).any(axis=0)
        problem = self.window.dynamics.problem
        return [
            problem.names[k] if k < problem.shown else problem.names[k].split(" of ", 1)[-1]
            for k in self.bounded[passed]
        ]

    def require_bounds(self, point: Point) -> None:
        """Raise NotSolvedError if the trajectory is plainly outside the bounds."""
        if labels := self.beyond_bounds(point, 0.5):
            raise NotSolvedError(
                f"No trajectory was found that keeps to the bounds of {listing(labels)}. "
                "Widen them, or check the inputs.",
                Status.INFEASIBLE,
            )

    def _step(
        self, fit: WindowFit, loss: Loss, weights: Floats | None, damping: float, tolerance: float
    ) -> tuple[Floats, float]:
        """A step that lowers the cost of the linearised plant, and that cost."""
        point, count = fit.point, len(fit.point.unknowns)
        design, targets = point.linear.design(fit.biases), fit.left()
        left, excess, cost = targets, point.excess, np.inf
        active = excess > 0
        for _ in range(12):
            rows = np.zeros((active.sum(), design.shape[1]))
            if len(rows):
                rows[:, :count] = point.excess_slopes[active]
            trust = np.append(loss.weight(left) if weights is None else weights, np.ones(len(rows)))
            normal = Normal(np.vstack([design, rows]), trust, damping=damping)
            step = normal.fit(np.append(targets, -point.excess[active]))
            left, excess = (
                targets - design @ step,
                point.excess + point.excess_slopes @ step[:count],
            )
            before, cost = cost, float(loss.cost(left).sum() + (excess[active] ** 2).sum())
            was, active = active, excess > 0
            if (was == active).all() and not before - cost > tolerance:
                break
        return step, cost

    def _moved(self, fit: WindowFit, step: Floats) -> WindowFit | None:
        count = len(self.typical)
        try:
            point = self.at(fit.point.unknowns + self.typical * step[:count])
        except NotSolvedError:
            return None
        return WindowFit(point, fit.biases, fit.sizes + step[count:])

    def _start_from(self, own: Bools, column: int) -> None:
        """Start a free variable from its readings, less their spikes.

        Such a variable has an unknown for every reading, and so would follow an outlier. A lone
        reading far from the median of the seven around it is therefore replaced by that median.
        Where there are spikes some are missed, so the sigma grows with their share.
        """
        series = self.targets[own]
        restless = np.median(np.abs(np.diff(series))) if len(series) > 1 else 0.0
        limit = 3 * np.maximum(self.sigmas[own], restless / 2)
        for _ in range(3):  # the spikes themselves move the first medians
            padded = np.pad(self.targets[own], 3, "edge")
            medians = np.median(np.lib.stride_tricks.sliding_window_view(padded, 7), axis=1)
            self.targets[own] = np.where(np.abs(series - medians) > limit, medians, series)
        self.sigmas[own] *= np.sqrt(1 + 15 * np.mean(self.targets[own] != series))
        samples = np.arange(len(self.window))
        self.drivers[:, column] = np.interp(samples, self.cells[0][own], self.targets[own])
