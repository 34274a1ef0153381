"""Trajectories of a dynamic plant to a given accuracy, and their derivatives."""

from typing import NamedTuple

import casadi
import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.dynamic.stepping import function, stepper
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.problem.dynamics import Dynamics
from dr_pyomo.solvers.ipopt import LOCK

_CHUNK = 32  # steps to a call of casadi
_ROUNDS = 40
_MOST_STEPS = 400  # per sample, on average
_SETTLING = 6  # steps of no length, in which Newton's method finds the algebraic variables


class Mesh(NamedTuple):
    """Each step's length, and the sample that it follows."""

    samples: Ints
    durations: Floats

    def split(self, pieces: Ints) -> "Mesh":
        return Mesh(np.repeat(self.samples, pieces), np.repeat(self.durations / pieces, pieces))

    def firsts(self, count: int) -> Ints:
        """How many steps come before each sample."""
        idle = self.durations == 0
        return np.searchsorted(self.samples - 0.5 * idle, np.arange(count) - 0.25)


class Accuracy(NamedTuple):
    """The error allowed in a step: a part of the state's range, or else its `floor`."""

    relative: float
    floor: Floats


class Trajectory(NamedTuple):
    values: Floats  # samples × the columns of `Dynamics.names`
    mesh: Mesh
    points: Floats  # before each step, and after the last
    drivers: Floats  # by sample


class Integrator:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        with LOCK:
            self.stepper = step, values, _ = stepper(dynamics)
            self._steps = _Chunked(step.mapaccum(_CHUNK))
            self._values = _Chunked(values.map(_CHUNK))
            self._step_slopes = self._differentiated(step, len(dynamics.states))
            self._value_slopes = self._differentiated(values, len(dynamics.names))

    def mesh(self, clock: Floats) -> Mesh:
        """One step from each sample to the next."""
        pieces = np.ones(2 * len(clock) - 1, np.intp)
        pieces[::2] = 1 if len(self.stepper.guessed) else 0
        pieces[0] *= _SETTLING
        durations = np.zeros(len(pieces))
        durations[1::2] = np.diff(clock)
        return Mesh(np.repeat(np.arange(len(pieces)) // 2, pieces), np.repeat(durations, pieces))

    def point(self, values: Floats) -> Floats:
        """Where a trajectory starts, from its states and a guess at the other variables."""
        count, states = len(self.dynamics.problem.names), self.dynamics.states
        guesses = np.append(values[:count], np.zeros(len(states)))
        return guesses[np.append(states, self.stepper.guessed)]

    def run(self, start: Floats, drivers: Floats, mesh: Mesh, accuracy: Accuracy) -> Trajectory:
        """Integrate, splitting the steps that are not accurate enough. Raises NotSolvedError."""
        states = len(self.dynamics.states)
        for _ in range(_ROUNDS):
            points, errors = self._march(start, _given(mesh, drivers))
            with np.errstate(all="ignore"):
                excess = _excess(points[:, :states], errors, accuracy)
            if (excess <= 1).all():
                return self._trajectory(points, drivers, mesh)
            if len(excess) > _MOST_STEPS * len(drivers):
                break
            mesh = mesh.split(np.ceil(np.cbrt(np.where(excess > 1, 2 * excess, 1))).astype(np.intp))
        last = np.argmax(~(np.abs(errors) < 1e100).all(axis=1) | (excess == excess.max()))
        moved = np.nan_to_num(np.abs(points[last + 1] - start)[:states], nan=np.inf)
        worst = self.dynamics.states[moved >= moved.max()]
        raise NotSolvedError(
            f"The integration diverges: {listing([self.dynamics.names[k] for k in worst])} grows "
            "without limit or has no value. Check the equations' signs, their time unit and the "
            "inputs, or give the states a start and bounds."
        )

    def slopes(self, trajectory: Trajectory) -> Floats:
        """samples × columns × unknowns: the initial states, then each sample's free variables."""
        _, mesh, points, drivers = trajectory
        states, free, count = len(self.dynamics.states), len(self.dynamics.free), len(drivers)
        firsts = mesh.firsts(count)
        steps = self._step_slopes.each(points[:-1], _given(mesh, drivers))
        steps = steps.reshape(-1, states, states + free)
        chain = np.zeros((count, states + free, states + count * free))
        chain[:, states:, states:] = np.eye(count * free).reshape(count, free, count * free)
        chain[0, :states, :states] = np.eye(states)
        for k in range(count - 1):
            now = chain[k + 1]
            across = np.eye(states + free)
            for step in steps[firsts[k] : firsts[k + 1]]:
                across[:states] = step @ across
            now[:states] = across[:states] @ chain[k]
        local = self._value_slopes.each(points[firsts], drivers)
        return local.reshape(count, -1, states + free) @ chain

    def _march(self, start: Floats, given: Floats) -> tuple[Floats, Floats]:
        points = np.tile(start, (len(given) + 1, 1))
        errors = np.empty((len(given), len(self.dynamics.states)))
        for k in range(0, len(given), _CHUNK):
            part = slice(k, k + _CHUNK)
            points[1:][part], errors[part] = self._steps(points[k : k + 1], given[part])
        return points, errors

    def _trajectory(self, points: Floats, drivers: Floats, mesh: Mesh) -> Trajectory:
        values = self._values.each(points[mesh.firsts(len(drivers))], drivers)
        if not np.isfinite(values[:, : len(self.dynamics.problem.names)]).all():
            raise NotSolvedError(
                "The algebraic equations have no solution near the readings. Check them, or give "
                "their variables a start and bounds."
            )
        return Trajectory(values, mesh, points, drivers)

    def _differentiated(self, original: casadi.Function, results: int) -> "_Chunked":
        """The slopes of a function's first results in the states and the free variables."""
        point, given = original.sx_in()
        varied = casadi.vertsplit(point)[: len(self.dynamics.states)]
        varied += casadi.vertsplit(given)[given.shape[0] - len(self.dynamics.free) :]
        slopes = casadi.jacobian(original.call([point, given])[0][:results], casadi.vcat(varied))
        return _Chunked(function("slopes", [point, given], [casadi.vec(slopes.T)]).map(_CHUNK))


class _Chunked:
    """A mapped function called on numpy's own memory, as conversion would cost more than it."""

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
        """The first result, for any number of rows."""
        results = np.empty((len(arguments[0]), self._results[0].shape[1]))
        for k in range(0, len(results), _CHUNK):
            results[k : k + _CHUNK] = self(*(part[k : k + _CHUNK] for part in arguments))[0]
        return results


def _given(mesh: Mesh, drivers: Floats) -> Floats:
    return np.column_stack([mesh.durations, drivers[mesh.samples]])


def _excess(states: Floats, errors: Floats, accuracy: Accuracy) -> Floats:
    """Each step's error over that allowed, to at most 256. Nothing after a breakdown counts.

    The range is that so far, or that of the steps known to be good, so that a wild step does not
    excuse those before it.
    """
    so_far = np.fmax.accumulate(states[1:]), np.fmin.accumulate(states[1:])
    travelled = np.maximum(np.abs(so_far[0] - states[0]), np.abs(so_far[1] - states[0]))
    usual = np.abs(np.sort(states, axis=0)[len(states) // 2] - states[0])
    allowed = np.fmax(accuracy.relative * np.fmax(travelled, usual), accuracy.floor)
    excess = (np.abs(errors) / (allowed + 1e-12 * np.abs(states[1:]) + 1e-300)).max(axis=1)
    if len(broken := np.flatnonzero(~np.isfinite(excess) | (np.abs(states[1:]) > 1e100).any(1))):
        excess[broken[0]], excess[broken[0] + 1 :] = np.inf, 0.0
    return np.minimum(excess, 256.0)
