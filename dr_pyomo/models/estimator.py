"""An M-estimator, defined once by its loss as a numpy function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import InputError, listing
from dr_pyomo.number_format import format_number
from dr_pyomo.plant import values

Loss = Callable[[Floats], Floats]  # elementwise, of residuals in sigmas
_STEP = 1e-5


@dataclass(frozen=True)
class Estimator:
    """`loss(r, c=...)` gives ρ for residuals r in sigmas; its defaults are its constants.

    Write it with arithmetic and numpy's exp, log, log1p, expm1, sqrt, abs, tanh, minimum, maximum
    and where. The same function then serves for arrays and for Pyomo models.
    """

    loss: Callable[..., Any]
    name: str = ""
    _changed: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        if not self.name:
            name = getattr(self.loss, "__name__", "<lambda>").replace("_", "-")
            object.__setattr__(self, "name", "custom" if name == "<lambda>" else name)

    @property
    def constants(self) -> dict[str, float]:
        try:
            _, *rest = inspect.signature(self.loss).parameters.values()
        except (TypeError, ValueError):
            rest = []
        given = {p.name: p.default for p in rest if type(p.default) in (int, float)}
        return given | dict(self._changed)

    def rho(self, r: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.loss(np.asarray(r, float), **dict(self._changed)), float)

    def influence(self, r: ArrayLike) -> Floats:
        """ρ′(r), by central differences."""
        r = np.asarray(r, float)
        step = _STEP * np.maximum(np.abs(r), 1)
        with np.errstate(invalid="ignore"):  # where the loss overflows
            return (self.rho(r + step) - self.rho(r - step)) / (2 * step)

    def weight(self, r: ArrayLike) -> Floats:
        """ρ′(r)/r."""
        r = np.maximum(np.abs(np.asarray(r, float)), 10 * _STEP)
        return self.influence(r) / r

    @cached_property
    def efficiency(self) -> float:
        """Relative to least squares, under normal errors: E[rρ′]² / E[ρ′²]."""
        step = 5e-4
        r = np.arange(step / 2, 10, step)
        mass, slope = 2 * step * np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi), self.influence(r)
        return float((mass @ (r * slope)) ** 2 / (mass @ slope**2))

    @cached_property
    def convex(self) -> bool:
        slope = self.influence(np.geomspace(1e-2, 1e3, 200))
        slope = slope[np.isfinite(slope)]
        return bool((np.diff(slope) > -1e-6 * slope.max()).all())

    def tuned(self, *, efficiency: float | None = None, **constants: float) -> "Estimator":
        """A copy with other constants, or with the first set to give an efficiency."""
        if unknown := [key for key in constants if key not in self.constants]:
            has = f"It has {listing(list(self.constants))}." if self.constants else "It has none."
            raise InputError(f"The estimator {self.name} has no constant {listing(unknown)}. {has}")
        constants = {key: self._number(key, value) for key, value in constants.items()}
        tuned = replace(self, _changed=tuple((dict(self._changed) | constants).items()))
        if efficiency is None:
            return tuned
        return tuned._with_efficiency(self._number("efficiency", efficiency), constants)

    def _number(self, key: str, value: object) -> float:
        try:
            number = values.number(value)
        except ValueError as error:
            raise InputError(f"The {key} of the estimator {self.name} {error}") from None
        return value if type(value) is int else number

    def _with_efficiency(self, wanted: float, fixed: dict[str, float]) -> "Estimator":
        from scipy.optimize import brentq

        start = self.constants
        free = getattr(self.loss, "scaled_together", list(start)[:1])
        if clash := [key for key in free if key in fixed]:
            raise InputError(f"The efficiency sets {listing(clash)}. Give one or the other.")

        def at(step: float) -> Estimator:
            return self.tuned(**{key: float(start[key] * np.exp(step)) for key in free})

        def excess(step: float) -> float:
            with np.errstate(all="ignore"):
                return at(step).efficiency - wanted

        here = excess(0)
        for end in (sign * step for step in np.arange(0.25, 6, 0.25) for sign in (1, -1)):
            if excess(end) * here <= 0:
                return at(brentq(excess, 0, end, xtol=1e-10))
        raise InputError(
            f"No constant gives the estimator {self.name} an efficiency of "
            f"{format_number(wanted)}. Its own is {format_number(self.efficiency, 3)}: "
            "ask for one nearer to that, or leave it out."
        )
