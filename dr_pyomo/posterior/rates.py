"""The prior of the posterior: how often faults occur, and how large they are.

A size is normal about zero, with one of a few sds. Those are in units of the meter's sigma for a
bias, and otherwise of the sd with which the balances would estimate the fault.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import Kind

SIZES = np.array([5.0, 15.0, 50.0, 500.0])
SIZE_SHARES = np.array([0.45, 0.37, 0.15, 0.03])
_TAIL = 3  # the power by which sizes beyond the widest grow rarer
_SPILL = 0.15  # what a bias counts for, in learning how common leaks and movements are
FIRMNESS = 0.5  # a kind's usual rate counts for as much as having seen so many of its faults


def size_prior(sizes: Floats, units: Floats) -> tuple[Floats, Floats]:
    """The prior variances of some faults' sizes, and the share of each, along a last axis.

    The widest grows to hold the estimate while its share falls by a power law, so that no fault
    is too large to be believed.
    """
    variances = (units[..., None] * SIZES) ** 2
    shares = np.broadcast_to(SIZE_SHARES, variances.shape).copy()
    stretch = np.maximum(sizes**2 / variances[..., -1], 1.0)
    variances[..., -1] *= stretch
    shares[..., -1] *= stretch ** (-_TAIL / 2)
    return variances, shares


class ColumnPrior(NamedTuple):
    """For some columns: whether each is a meter's own error, the unit of its size, and the chance
    of its fault. That of a bias is still to be multiplied by the plant's rate of biases."""

    on_meter: np.ndarray
    units: Floats
    chances: Floats


class Rates:
    """The chance of each candidate, learnt from how many faults of its kind the plant has."""

    def __init__(self, leader: Tableau) -> None:
        evidence = leader.evidence
        assert isinstance(evidence, PeriodEvidence)
        self._evidence, self._signatures = evidence, evidence.signatures
        self._seen = self.kinds(leader.chosen)

    def kinds(self, columns: Iterable[int]) -> Counter[Kind]:
        return Counter(self._evidence.fault(column).kind for column in columns)

    def exposure(self, kind: Kind) -> float:
        """The meters or nodes that the plant has, and those for which the usual rate stands."""
        signatures, definition = self._signatures, kind.definition
        meters = signatures.counts.get(Kind.BIAS, signatures.meters)
        places = meters if definition.on_meters else len(signatures.leaks)
        return places + FIRMNESS / definition.rate

    def chance(self, kind: Kind, apart: Iterable[int] = ()) -> float:
        """Of one candidate, judged without the faults in the columns `apart`."""
        signatures, definition = self._signatures, kind.definition
        others = self._seen - self.kinds(apart)
        # A movement often shows at one end only, where it passes for a leak or a bias.
        alike = sum(n for other, n in others.items() if not other.definition.on_meters)
        seen = others[kind] if definition.on_meters else alike + _SPILL * others[Kind.BIAS]
        places = signatures.meters if definition.on_meters else len(signatures.leaks)
        shared = min(places / max(signatures.counts.get(kind, 1), 1), 1.0)
        return (FIRMNESS + seen) / self.exposure(kind) * shared

    def of(self, columns: Ints, apart: Iterable[int] = ()) -> ColumnPrior:
        """A fault of one sign has its whole chance on that side, which doubles its density."""
        evidence, signatures, apart = self._evidence, self._signatures, list(apart)
        first, second = evidence.parts(columns)
        single = second == evidence.zero
        chances = np.zeros(len(columns))
        for kind, mask in signatures.candidates.items():
            both_signs = kind.definition.either_sign
            chance = 1.0 if kind is Kind.BIAS else self.chance(kind, apart) * (2 - both_signs)
            chances[mask[first] & single] = chance
        chances[np.isinf(evidence.penalties[first])] = 0.0
        if evidence.pair_kind:
            chances[~single] = self.chance(evidence.pair_kind, apart)
        on_meter = single & (first < signatures.meters)
        information = np.maximum(evidence.diagonal[first], evidence.diagonal[second])
        units = np.where(on_meter, 1.0, np.maximum(information, 1e-300) ** -0.5)
        return ColumnPrior(on_meter, units, chances)
