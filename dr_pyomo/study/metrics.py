"""SSE, TER and RER (Luan et al., Eqs. 22 to 24); OP, AVTI and OPF (Zhan et al., Eqs. 15 to 17)."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.study.draws import Draw
from dr_pyomo.study.signatures import ReferenceSignatures


class Score(NamedTuple):
    """One method in one trial. A failed solve has no accuracy, and names nothing."""

    seconds: float
    planted: int
    failed: bool = True
    sse: float = np.nan
    ter: float = np.nan
    rer: float = np.nan
    named: int = 0
    wrong: int = 0
    perfect: bool = False


def score(
    result: Reconciliation, draw: Draw, shown: int, signatures: ReferenceSignatures, seconds: float
) -> Score:
    planted = len(draw.faults)
    if not result.solved:
        return Score(seconds, planted)
    values, period = values_of(result), draw.period
    misses = values.variables.columns["value"][:shown] - draw.x[:shown]
    variables, sigmas = period.variables[period.adjustable], period.sigmas[period.adjustable]
    true = draw.x[variables]
    before, after = period.readings[period.adjustable] - true, misses[variables]
    # A true value of zero has no relative error.
    size = np.where(np.abs(true) > 1e-3 * sigmas, np.abs(true), np.inf)
    named = count_named(draw.faults, values.findings)
    found = [finding.fault for finding in values.findings]
    return Score(
        seconds,
        planted,
        failed=False,
        sse=float(np.nansum(misses**2)),
        ter=_reduction(np.linalg.norm(before / sigmas), np.linalg.norm(after / sigmas)),
        rer=_reduction(np.sum(np.abs(before) / size), np.sum(np.abs(after) / size)),
        named=named,
        wrong=len(found) - named,
        perfect=named == planted == len(found) or signatures.equivalent(draw.faults, found),
    )


def count_named(planted: Collection[Fault], findings: Sequence[Finding]) -> int:
    """How many faults are a finding or one of its alternatives, each finding answering for one."""
    if not planted or not findings:
        return 0
    from scipy.optimize import linear_sum_assignment

    offers = [{f.fault for f in (own, *own.alternatives)} for own in findings]
    fits = np.array([[fault in offer for offer in offers] for fault in planted])
    return int(fits[linear_sum_assignment(fits, maximize=True)].sum())


def summary(scores: Sequence[Score]) -> dict[str, float]:
    """Each metric and its standard error. The time is a median, as a first solve also builds."""
    column = dict(zip(Score._fields, np.array(scores, float).T, strict=True))
    each = np.ones(len(scores))
    parts = {
        "SSE": (column["sse"], each),
        "TER": (column["ter"], each),
        "RER": (column["rer"], each),
        "OP": (column["named"], column["planted"]),
        "AVTI": (column["wrong"], each),
        "OPF": (column["perfect"], each),
    }
    row: dict[str, float] = {}
    for name, (top, bottom) in parts.items():
        row[name], row[f"{name}_se"] = _ratio(top[~np.isnan(top)], bottom[~np.isnan(top)])
    counts = {"trials": len(scores), "failed": int(column["failed"].sum())}
    return row | {"seconds": float(np.median(column["seconds"]))} | counts


def _reduction(before: np.floating, after: np.floating) -> float:
    return float(1 - after / before) if before else np.nan


def _ratio(top: Floats, bottom: Floats) -> tuple[float, float]:
    """A ratio of totals over independent trials; with 1 below in each, their mean."""
    if not bottom.sum():
        return np.nan, np.nan
    ratio, count = float(top.sum() / bottom.sum()), len(top)
    if count < 2:
        return ratio, np.nan
    return ratio, float(np.std(top - ratio * bottom, ddof=1) / np.sqrt(count) / bottom.mean())
