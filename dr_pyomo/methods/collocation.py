"""An M-estimator, or least squares, over a moving window."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.method import WindowMethod, WindowOptions
from dr_pyomo.dynamic.same_sign import with_biases, with_other_fits
from dr_pyomo.dynamic.shooting import Point, Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import CONVEX
from dr_pyomo.errors import InputError, NotSolvedError
from dr_pyomo.fitting.options import TuningOptions
from dr_pyomo.fitting.population import search_named
from dr_pyomo.models.collocation import collocation_model, load_window, solution
from dr_pyomo.models.estimator import Estimator
from dr_pyomo.models.losses import estimator
from dr_pyomo.models.robust import stages
from dr_pyomo.problem.dynamics import Dynamics
from dr_pyomo.problem.window import Window
from dr_pyomo.solvers.choice import attach, require_installed
from dr_pyomo.solvers.session import Limits, Session

_SQUARES = Estimator(lambda r: r**2 / 2, "wls")
_MOST_ELEMENTS = 16
_AGREEMENT = 0.05  # of a state's noise, between collocation and the integrator


@dataclass(frozen=True)
class CollocationOptions(TuningOptions, WindowOptions):
    pass


class Collocation(WindowMethod):
    Options = CollocationOptions
    SOLVER = "ipopt"

    def __init__(self, name: Any, dynamics: Dynamics, solver: str | None, options: Any) -> None:
        self.estimator = estimator(_SQUARES if name == "wls" else name, **options.constants())
        super().__init__(self.estimator.name, dynamics, solver, options)
        self._elements = 1  # to each interval between samples
        self._built: tuple[tuple[int, int], Any, Session] | None = None

    def checked(self, solver: str | None) -> str:
        if search_named(solver) or require_installed(solver) == "highs":
            raise InputError(f"The solver {solver} cannot take a dynamic plant. Leave it out.")
        return require_installed(solver) or self.SOLVER

    def estimate(self, window: Window) -> Estimate:
        shooting = Shooting(self.integrator, window)
        point = shooting.fit(WindowFit(shooting.start(), (), np.zeros(0)), CONVEX, 0.1, 50).point
        shooting.require_bounds(point)
        if len(window) > 1:
            point = self._collocated(shooting, point.values)
        suspects = self.suspects(window)
        errors = (window.readings[window.observed] - point.values[shooting.cells]) / shooting.sigmas
        objective = float(self.estimator.rho(errors).sum())
        estimate = Estimate(shooting, with_biases(shooting, point, suspects), objective, suspects)
        return with_other_fits(estimate)

    def _collocated(self, shooting: Shooting, start: Floats) -> Point:
        """Solve on ever finer elements, until the integrator confirms the trajectory."""
        states = self.dynamics.states
        while True:
            found, free = self._solved(shooting, start)
            point = shooting.at(np.append(found[0], free))
            if (
                np.abs(point.values[:, states] - found) < _AGREEMENT * shooting.noise[states]
            ).all():
                return point
            if self._elements == _MOST_ELEMENTS:
                self._elements = 1
                raise NotSolvedError(
                    "Collocation cannot follow the plant between samples. Use moving-horizon."
                )
            self._elements *= 2

    def _solved(self, shooting: Shooting, start: Floats) -> tuple[Floats, Floats]:
        shape = len(shooting.window), self._elements
        if self._built is None or self._built[0] != shape:
            model = collocation_model(self.dynamics, *shape, self.estimator)
            load_window(model, shooting.window, start, shooting.noise)
            limits = Limits(self.options.time_limit, iterations=self.options.max_iterations)
            self._built = shape, model, attach(self.solver, model, limits)
        _, model, session = self._built
        load_window(model, shooting.window, start, shooting.noise)
        for ease, width in stages(model)[-2:]:  # the start is a convex fit already
            model.ease.value, model.width.value = ease, width
            if not (outcome := session.solve()).solved:
                raise NotSolvedError(f"{outcome.message}. Try moving-horizon.", outcome.status)
        return solution(model, self.dynamics)
