"""What a dynamic method has found in one window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.dynamic.bias_spans import TIE
from dr_pyomo.dynamic.shooting import Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import OUTLIER

_MISFIT = 0.3  # the share of a meter's readings beyond which they are not just outliers


class WeighedFit(NamedTuple):
    """The best fit with one set of biases."""

    fit: WindowFit
    extra: float  # its cost, less that of the method's own set

    @property
    def equivalent(self) -> bool:
        return abs(self.extra) < TIE


@dataclass(frozen=True, eq=False)
class Estimate:
    """`suspects` are the meters that could have been accused. `weighed` holds the sets of biases
    that are worth considering, the method's own first."""

    shooting: Shooting
    fit: WindowFit
    objective: float
    suspects: Sequence[int]
    weighed: Sequence[WeighedFit] = ()
    notes: Sequence[str] = ()
    flagged: Bools | None = None  # the outliers, if the method has a rule of its own

    @cached_property
    def outliers(self) -> Bools:
        """Which of the adjustable readings are outliers."""
        if self.flagged is not None:
            return self.flagged
        shooting, window = self.shooting, self.shooting.window
        fitted = shooting.targets - self.fit.left() * shooting.sigmas
        return (
            np.abs(window.readings[window.observed] - fitted)
            > OUTLIER * window.sigmas[window.observed]
        )

    @cached_property
    def weights(self) -> Floats:
        """1 for each reading, or value put in a spike's place, that the fit rests on."""
        return (np.abs(self.fit.left()) <= OUTLIER).astype(float)

    @cached_property
    def misfits(self) -> Bools:
        """The meters of which too many readings are far from the trajectory."""
        window = self.shooting.window
        meters, count = window.observed[1], len(window.dynamics.tags)
        dropped = np.bincount(meters, 1 - self.weights, count)
        return dropped > np.maximum(_MISFIT * np.bincount(meters, minlength=count), 3)
