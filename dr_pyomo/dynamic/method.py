"""What every dynamic method is: prepared once for a plant, then called for each window in turn."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.dynamic.bias_search import FALSE_ALARM
from dr_pyomo.dynamic.conclusion import conclude, window_details
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.integrator import Integrator
from dr_pyomo.errors import InputError, NotSolvedError, suggest
from dr_pyomo.fitting.options import Options, at_least, between, option
from dr_pyomo.fitting.reconciliation import Origin, Reconciliation
from dr_pyomo.linear.saddle import quiet_arithmetic
from dr_pyomo.plant import values
from dr_pyomo.problem.dynamics import Dynamics
from dr_pyomo.problem.window import Window, elapsed
from dr_pyomo.status import Status


@dataclass(frozen=True)
class WindowOptions(Options):
    window: int = option(60, at_least(2))  # samples
    trusted: tuple[str, ...] = option((), values.names)
    trust_sigmas: bool = option(False, values.flag)


@dataclass(frozen=True)
class BiasOptions(WindowOptions):
    max_biases: int | None = option(None, at_least(0))


@dataclass(frozen=True)
class HorizonOptions(BiasOptions):
    false_alarm: float = option(FALSE_ALARM, between(0, 1))


class WindowMethod:
    """A subclass names its `Options` and its `SOLVER`, and defines `estimate`."""

    Options: ClassVar[type[WindowOptions]] = WindowOptions
    SOLVER: ClassVar[str]
    NEEDS_SIGMAS: ClassVar[bool] = True

    def __init__(self, name: str, dynamics: Dynamics, solver: str | None, options: Any) -> None:
        self.name, self.dynamics, self.options = name, dynamics, options
        self.solver = self.checked(solver)
        plant = dynamics.problem.plant
        known = [*plant.meters, *dynamics.tags]
        if unknown := [tag for tag in options.trusted if tag not in known]:
            raise InputError(
                f'The option trusted names "{tag}", which is not a meter. '
                + suggest(tag, known, "Name meters.")
                for tag in unknown
            )
        trusted = {*options.trusted, *(tag for tag, m in plant.meters.items() if m.trusted)}
        self._suspect = np.array([tag not in trusted for tag in dynamics.tags])
        self.integrator = Integrator(dynamics)
        self.previous: Estimate | None = None
        self.origin = Origin(plant, options.settings())

    def checked(self, solver: str | None) -> str:
        """The name of the solver to use. Raises InputError for one that the method cannot use."""
        if solver not in (None, self.SOLVER):
            raise InputError(f"The method {self.name} has a solver of its own. Leave {solver} out.")
        return self.SOLVER

    def estimate(self, window: Window) -> Estimate:
        """Raises NotSolvedError if there is none."""
        raise NotImplementedError

    def __call__(self, window: Window) -> Reconciliation:
        try:
            with quiet_arithmetic():
                if not len(window.observed[0]):
                    raise NotSolvedError("The window has no readings that could be adjusted.")
                estimate = self.estimate(window)
                first, trust = self.previous is None, self.options.trust_sigmas
                result = conclude(self.name, self.solver, estimate, first, trust)
        except NotSolvedError as error:
            self.previous = None
            return Reconciliation(
                Status(error.status),
                self.name,
                self.solver,
                window.times[-1],
                message=str(error),
                details=window_details(window),
            )
        self.previous = estimate
        return result

    def suspects(self, window: Window) -> list[int]:
        """The meters that may be accused."""
        return [int(meter) for meter in np.unique(window.observed[1]) if self._suspect[meter]]

    def carried(self, window: Window) -> Floats | None:
        """The previous window's values at this one's first sample, as a starting point."""
        if self.previous is None:
            return None
        before = self.previous.shooting.window
        shift = elapsed(before.times[0], window.times[0], self.dynamics.problem.plant.time_unit)
        return self.previous.fit.point.values[np.abs(before.clock - shift).argmin()]
