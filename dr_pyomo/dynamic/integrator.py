"""Trajectories of a dynamic plant to a given accuracy, and their derivatives.

The whole window is integrated on a mesh of steps. The steps whose estimated error is too large are
then split, and the window is integrated again, until every step is accurate enough.
"""

from typing import NamedTuple

import casadi
import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.dynamic.stepping import dense_function, stepper
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.problem.dynamics import Dynamics
from dr_pyomo.solvers.ipopt import LOCK

_CHUNK = 32  # how many steps one call of casadi takes
_MAX_REFINEMENTS = 40
_MAX_STEPS_PER_SAMPLE = 400  # on average over the window
_INITIAL_NEWTON_STEPS = 6  # steps of zero length that find the algebraic variables at the start


class Mesh(NamedTuple):
    """The steps through a window: for each, the sample that it follows and its length in time."""

    samples: Ints
    durations: Floats

    def split(self, pieces: Ints) -> "Mesh":
        """Divide each step into its number of equal `pieces`."""
        return Mesh(np.repeat(self.samples, pieces), np.repeat(self.durations / pieces, pieces))

    def steps_before(self, count: int) -> Ints:
        """How many steps are taken before the values at each of `count` samples are read.

        They include the sample's own steps of zero length, which solve for its algebraic variables.
        """
        zero_length = self.durations == 0
        return np.searchsorted(self.samples - 0.5 * zero_length, np.arange(count) - 0.25)


class Accuracy(NamedTuple):
    """A step's error may be `relative` times a state's range, or its `floor` if that is more."""

    relative: float
    floor: Floats


class Trajectory(NamedTuple):
    values: Floats  # samples × the columns of `Dynamics.names`
    mesh: Mesh
    points: Floats  # the Stepper's point before each step, and after the last
    drivers: Floats  # a row for each sample


class Integrator:
    """Integrates one plant from one starting point at a time, and controls the error."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        with LOCK:
            self.stepper = step, values, _ = stepper(dynamics)
            self._steps = _Chunked(step.mapaccum(_CHUNK))
            self._values = _Chunked(values.map(_CHUNK))
            self._step_slopes = self._jacobian(step, len(dynamics.states))
            self._value_slopes = self._jacobian(values, len(dynamics.names))

    def mesh(self, clock: Floats) -> Mesh:
        """The coarsest mesh, which has one step from each sample to the next.

        If the plant needs Newton's method, each sample also gets a step of zero length, in which
        the algebraic variables follow a jump in the drivers.
        """
        pieces = np.ones(2 * len(clock) - 1, np.intp)
        pieces[::2] = 1 if len(self.stepper.guessed) else 0
        pieces[0] *= _INITIAL_NEWTON_STEPS
        durations = np.zeros(len(pieces))
        durations[1::2] = np.diff(clock)
        return Mesh(np.repeat(np.arange(len(pieces)) // 2, pieces), np.repeat(durations, pieces))

    def point(self, values: Floats) -> Floats:
        """The starting point, from `values` that hold the states and guesses at the rest."""
        count, states = len(self.dynamics.problem.names), self.dynamics.states
        guesses = np.append(values[:count], np.zeros(len(states)))
        return guesses[np.append(states, self.stepper.guessed)]

    def run(self, start: Floats, drivers: Floats, mesh: Mesh, accuracy: Accuracy) -> Trajectory:
        """Integrate, splitting the steps that are not accurate enough. Raises NotSolvedError."""
        states = len(self.dynamics.states)
        for _ in range(_MAX_REFINEMENTS):
            points, errors = self._take_steps(start, step_parameters(mesh, drivers))
            with np.errstate(all="ignore"):
                ratios = _error_ratios(points[:, :states], errors, accuracy)
            if (ratios <= 1).all():
                return self._trajectory(points, drivers, mesh)
            if len(ratios) > _MAX_STEPS_PER_SAMPLE * len(drivers):
                break
            mesh = mesh.split(np.ceil(np.cbrt(np.where(ratios > 1, 2 * ratios, 1))).astype(np.intp))
        last = np.argmax(~(np.abs(errors) < 1e100).all(axis=1) | (ratios == ratios.max()))
        moved = np.nan_to_num(np.abs(points[last + 1] - start)[:states], nan=np.inf)
        worst = self.dynamics.states[moved >= moved.max()]
        raise NotSolvedError(
            f"The integration diverges: {listing([self.dynamics.names[k] for k in worst])} grows "
            "without limit or has no value. Check the equations' signs, their time unit and the "
            "inputs, or give the states a start and bounds."
        )

    def slopes(self, trajectory: Trajectory) -> Floats:
        """The derivatives of the trajectory's values, as samples × columns × unknowns.

        The unknowns are the initial states, followed by each sample's free variables.
        """
        _, mesh, points, drivers = trajectory
        states, free, count = len(self.dynamics.states), len(self.dynamics.free), len(drivers)
        steps_before = mesh.steps_before(count)
        steps = self._step_slopes.each(points[:-1], step_parameters(mesh, drivers))
        steps = steps.reshape(-1, states, states + free)
        sensitivities = np.zeros((count, states + free, states + count * free))
        sensitivities[:, states:, states:] = np.eye(count * free).reshape(count, free, count * free)
        sensitivities[0, :states, :states] = np.eye(states)
        for k in range(count - 1):
            transition = np.eye(states + free)
            for step in steps[steps_before[k] : steps_before[k + 1]]:
                transition[:states] = step @ transition
            sensitivities[k + 1, :states] = transition[:states] @ sensitivities[k]
        local = self._value_slopes.each(points[steps_before], drivers)
        return local.reshape(count, -1, states + free) @ sensitivities

    def _take_steps(self, start: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Take every step. Return the points, from `start` on, and each step's error estimate."""
        points = np.tile(start, (len(parameters) + 1, 1))
        errors = np.empty((len(parameters), len(self.dynamics.states)))
        for k in range(0, len(parameters), _CHUNK):
            part = slice(k, k + _CHUNK)
            points[1:][part], errors[part] = self._steps(points[k : k + 1], parameters[part])
        return points, errors

    def _trajectory(self, points: Floats, drivers: Floats, mesh: Mesh) -> Trajectory:
        values = self._values.each(points[mesh.steps_before(len(drivers))], drivers)
        if not np.isfinite(values[:, : len(self.dynamics.problem.names)]).all():
            raise NotSolvedError(
                "The algebraic equations have no solution near the readings. Check them, or give "
                "their variables a start and bounds."
            )
        return Trajectory(values, mesh, points, drivers)

    def _jacobian(self, original: casadi.Function, results: int) -> "_Chunked":
        """The Jacobian of a function's first `results` entries in the states and free variables."""
        point, parameters = original.sx_in()
        varied = casadi.vertsplit(point)[: len(self.dynamics.states)]
        varied += casadi.vertsplit(parameters)[parameters.shape[0] - len(self.dynamics.free) :]
        slopes = casadi.jacobian(
            original.call([point, parameters])[0][:results], casadi.vcat(varied)
        )
        return _Chunked(
            dense_function("slopes", [point, parameters], [casadi.vec(slopes.T)]).map(_CHUNK)
        )


class _Chunked:
    """A casadi function that is mapped over `_CHUNK` rows, and works directly on numpy's memory.

    Converting the arrays to casadi's own type would cost more than the function does.
    """

    def __init__(self, mapped: casadi.Function) -> None:
        self._mapped = mapped
        self._buffer, self._call = mapped.buffer()
        self._arguments = [np.zeros(mapped.size_in(k)[::-1]) for k in range(mapped.n_in())]
        self._results = [np.zeros(mapped.size_out(k)[::-1]) for k in range(mapped.n_out())]
        for setter, arrays in (
            (self._buffer.set_arg, self._arguments),
            (self._buffer.set_res, self._results),
        ):
            for k, array in enumerate(arrays):
                if array.size:
                    setter(k, array.data)  # type: ignore[call-arg]

    def __call__(self, *arguments: Floats) -> list[Floats]:
        for array, argument in zip(self._arguments, arguments, strict=True):
            array[: len(argument)] = argument
        self._call()
        return [array[: len(arguments[-1])] for array in self._results]

    def each(self, *arguments: Floats) -> Floats:
        """The function's first result for each row of the arguments, however many there are."""
        results = np.empty((len(arguments[0]), self._results[0].shape[1]))
        for k in range(0, len(results), _CHUNK):
            results[k : k + _CHUNK] = self(*(part[k : k + _CHUNK] for part in arguments))[0]
        return results


def step_parameters(mesh: Mesh, drivers: Floats) -> Floats:
    """A row for each step, which holds its duration and then the drivers during it."""
    return np.column_stack([mesh.durations, drivers[mesh.samples]])


def _error_ratios(states: Floats, errors: Floats, accuracy: Accuracy) -> Floats:
    """Each step's estimated error divided by the error allowed, capped at 256.

    The first step whose result is not finite, or is huge, gets the cap, and all later steps get 0.
    A state's range is the furthest that it has moved from its start up to that step, or the
    distance from its start to its median if that is more. A step that goes wildly wrong therefore
    does not loosen the tolerance of those before it.
    """
    so_far = np.fmax.accumulate(states[1:]), np.fmin.accumulate(states[1:])
    travelled = np.maximum(np.abs(so_far[0] - states[0]), np.abs(so_far[1] - states[0]))
    to_median = np.abs(np.sort(states, axis=0)[len(states) // 2] - states[0])
    allowed = np.fmax(accuracy.relative * np.fmax(travelled, to_median), accuracy.floor)
    ratios = (np.abs(errors) / (allowed + 1e-12 * np.abs(states[1:]) + 1e-300)).max(axis=1)
    if len(broken := np.flatnonzero(~np.isfinite(ratios) | (np.abs(states[1:]) > 1e100).any(1))):
        ratios[broken[0]], ratios[broken[0] + 1 :] = np.inf, 0.0
    return np.minimum(ratios, 256.0)
