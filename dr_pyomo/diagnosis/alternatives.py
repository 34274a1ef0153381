"""Every explanation that fits about as well as the findings, and the values that hang on which."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.diagnosis.beam import fits_limits
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.signatures import RIVAL, SPANNED, Candidate, Evidence
from dr_pyomo.diagnosis.swaps import Swaps, penalties_of
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.problem.problem import Fault

MOST = 20  # alternatives listed for a finding; the rest are counted
_MOST_COUNTED = 10_000  # over all findings


class Rival(NamedTuple):
    """An alternative, and how taking it would change the size of each candidate."""

    finding: Finding
    changes: list[tuple[Candidate, float]]


def rivals(evidence: Evidence, faults: Sequence[Fault]) -> dict[Fault, list[Rival]]:
    """For each fault, likeliest first: the single faults that could take its place, the movement
    that could replace it and another finding, or the two faults that could replace a movement."""
    signatures, period = evidence.signatures, evidence.period
    owners = {signatures.candidate(fault, period): fault for fault in faults}
    tableau = Tableau(evidence, owners)
    found: dict[Fault, list[Rival]] = defaultdict(list)
    if not tableau.chosen:
        return found
    swaps, chosen, sizes = Swaps(tableau), tableau.chosen, tableau.sizes
    for k, candidate in enumerate(chosen):
        if evidence.penalties[candidate[0]] == 0:  # nothing else could explain that reading
            continue
        for swap in islice(swaps.of(k), max(_MOST_COUNTED // len(chosen), 2 * MOST)):
            finding = _finding(evidence, swap.candidate, swap.size, swap.cost)
            moved = np.flatnonzero(
                np.abs(swap.others - sizes) > 1e-3 * np.sqrt(tableau.covariance.diagonal())
            )
            changes = [(chosen[j], swap.others[j] - sizes[j]) for j in moved.tolist()]
            changes.append((swap.candidate, swap.size))
            found[owners[candidate]].append(
                Rival(finding._replace(equivalent=swap.equivalent), changes)
            )
        if candidate[1] != signatures.empty:
            found[owners[candidate]] += _halves(tableau, k)
    for merger in swaps.mergers(RIVAL):
        finding = _finding(evidence, merger.candidate, merger.size, merger.cost)
        changes = [
            (merger.candidate, merger.size),
            *((chosen[k], -sizes[k]) for k in merger.faults),
        ]
        for k, other in (merger.faults, merger.faults[::-1]):
            partner = owners[chosen[other]]
            joint = finding._replace(replaces=Finding(*partner, 0.0))
            if all(rival.finding[:2] != joint[:2] for rival in found[owners[chosen[k]]]):
                found[owners[chosen[k]]].append(Rival(joint, changes))
    for k, node, size, cost in swaps.arrivals():
        gain = _finding(evidence, (node, signatures.empty), size, cost)
        changes = [((node, signatures.empty), size), (chosen[k], -sizes[k])]
        found[owners[chosen[k]]].append(Rival(gain, changes))
    for listed in found.values():
        listed.sort(key=lambda rival: (-round(rival.finding.likelihood, 6), rival.finding[:2]))
    return found


def contested(evidence: Evidence, found: dict[Fault, list[Rival]], sds: Floats) -> Bools:
    """The variables that some alternative would move by more than twice their sd."""
    signatures, system = evidence.signatures, evidence.signatures.system
    marked = np.zeros(system.width, bool)
    rng = np.random.default_rng(0) if len(found) > 1 else None
    # One solve serves the n-th alternative of every finding, weighted so that none cancel.
    for rank in range(min(MOST, max(map(len, found.values()), default=0))):
        atoms = np.zeros(signatures.empty + 1)
        for listed in found.values():
            weight = 1.0 if rng is None else rng.uniform(1, 1.5)
            for (first, second), change in listed[rank].changes if rank < len(listed) else ():
                atoms[first] += weight * change
                atoms[second] -= weight * change
        readings = -atoms[: signatures.meters] * system.sigmas
        rhs = -signatures.flows.times(atoms[signatures.meters : -1])
        moved = system.solve(readings, rhs, np.zeros(system.width)).x
        marked |= np.abs(moved) > 2 * sds + 1e-4 * system.scale
    return marked & (system.scale > 0)


def _halves(tableau: Tableau, k: int) -> Iterator[Rival]:
    """A fault near each end of a movement, such as two meters that happen to be out alike."""
    evidence, movement = tableau.evidence, tableau.chosen[k]
    near, far = (_resembling(evidence, end) for end in movement)
    if not (len(near) and len(far)):
        return
    atoms, empty = np.append(near, far), evidence.signatures.empty
    gram, scores, chi2 = tableau.without([k], atoms)
    a, b = np.indices((len(near), len(far))).reshape(2, -1)
    mine, other = np.append(a, b + len(near)), np.append(b + len(near), a)
    cross, own = gram[mine, other], gram.diagonal()
    determinant = own[mine] * own[other] - cross**2
    floor = SPANNED * evidence.diagonal[atoms[mine]] * evidence.diagonal[atoms[other]]
    determinant[determinant <= floor] = np.nan
    sizes = (own[other] * scores[mine] - cross * scores[other]) / determinant
    limits = evidence.low[atoms[mine]], evidence.high[atoms[mine]]
    parts = evidence.penalties[atoms[mine]] - sizes * scores[mine]
    parts[~fits_limits(sizes, own[other] / determinant, *limits)] = np.nan
    costs = parts + np.roll(parts, len(a)) + chi2 - tableau.chi2 - penalties_of(tableau)[k]
    likely = np.flatnonzero(costs < RIVAL)
    likely = likely[np.argsort(costs[likely].round(6), kind="stable")]
    for j in likely[np.unique(atoms[mine[likely]], return_index=True)[1]].tolist():
        both = [((int(atoms[mine[i]]), empty), sizes[i]) for i in (j, j - len(a))]
        finding, partner = (_finding(evidence, *half, costs[j]) for half in both)
        yield Rival(finding._replace(beside=partner), [(movement, -tableau.sizes[k]), *both])


def _resembling(evidence: Evidence, node: int) -> Ints:
    """The single faults that look most like an imbalance at a node."""
    raw = evidence.diagonal
    atoms = np.flatnonzero(np.isfinite(evidence.penalties) & (raw > 0))
    likeness = evidence.column(node)[atoms] ** 2 / raw[atoms]
    closest = np.argsort(-likeness, kind="stable")[:MOST]
    return atoms[closest[likeness[closest] > 0.3 * raw[node]]]


def _finding(evidence: Evidence, candidate: Candidate, size: float, cost: float) -> Finding:
    signatures, period = evidence.signatures, evidence.period
    fault, unit = signatures.fault(candidate, size), signatures.problem.plant.unit
    if fault.kind == "bias":
        size *= period.sigmas[candidate[0]]
        unit = signatures.problem.unit_of(period.variables[candidate[0]])
    amount = float(abs(size) if fault.kind == "movement" else size)
    return Finding(
        *fault, amount, unit=unit, likelihood=float(np.exp(-np.clip(cost, -100, 100) / 2))
    )
