"""The set of faults that minimises χ² plus a penalty for each.

A small plant is searched whole. On a large one, forward selection finds where the trouble is,
and each disturbed neighbourhood is then searched as a small plant, given all the other faults.
There a node's imbalance may at first stand alone, as the open end of a movement whose other end
is far away; such ends are joined afterwards.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.diagnosis.beam import Pool, best_subset, fits_limits
from dr_pyomo.diagnosis.signatures import Candidate, Evidence
from dr_pyomo.diagnosis.swaps import Swaps, penalties_of
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.problem.problem import Fault

_WHOLE = 700  # candidates
_POOL = 30  # atoms of a neighbourhood
_COMPANY = 4  # other faults reconsidered along with one
_MOST_ENTRIES = 2e8  # faults × atoms, which bounds the memory


class Found(NamedTuple):
    faults: tuple[Fault, ...]
    whole: bool  # whether all candidates were searched together
    complete: bool = True  # False if there were too many faults to go on


def search(evidence: Evidence, start: Sequence[Fault] = ()) -> Found:
    """On a large plant, the faults in `start` stay unless a new one disturbs them."""
    signatures = evidence.signatures
    atoms = np.flatnonzero(signatures.visible)
    nodes = len(signatures.nodes) * signatures.paired
    whole = len(atoms) + nodes * (nodes - 1) // 2 <= _WHOLE
    if evidence.chi2 <= min(evidence.penalties.min(), signatures.pair_penalty):
        return Found((), True)
    tableau, complete = Tableau(evidence), True
    known: set[Candidate] = set()
    if whole:
        _reconsider(tableau, [], np.union1d(atoms, signatures.nodes))
    else:
        for fault in start:
            tableau.add(signatures.candidate(fault, evidence.period))
        known.update(compress(tableau.chosen, _holding(tableau)))
        complete = _search_site(tableau, known)
    if tableau.chosen:
        _polish(tableau, known)
    order = sorted(range(len(tableau.chosen)), key=tableau.chosen.__getitem__)
    faults = tuple(signatures.fault(tableau.chosen[k], tableau.sizes[k]) for k in order)
    return Found(faults, whole or not faults, complete)


def _search_site(tableau: Tableau, known: set[Candidate]) -> bool:
    signatures = tableau.evidence.signatures
    lone = signatures.pair_penalty / 2 + 5  # a little more than a leak; infinite without pairs
    settled: set[frozenset[Candidate]] = set()
    visited = set(known)
    for _ in range(5):
        if not _forward(tableau, lone):
            return False
        if not (fresh := [fault for fault in tableau.chosen if fault not in visited]):
            break
        visited.update(fresh)
        for candidate in fresh:
            if candidate in tableau.chosen:
                _revisit(tableau, [candidate], lone, settled)
    if signatures.paired:
        _join_ends(tableau)
    while (broken := ~_holding(tableau)).any():
        tableau.drop(tableau.chosen[int(np.argmax(broken))])
    return _forward(tableau, np.inf)


def _forward(tableau: Tableau, lone: float) -> bool:
    """Add the best atom, and drop any fault no longer worth its penalty, while either pays."""
    evidence, signatures = tableau.evidence, tableau.evidence.signatures
    tried = np.zeros(len(tableau.scores), bool)
    open_end = np.full(len(tried), np.inf)
    open_end[signatures.nodes] = lone
    penalties = np.minimum(evidence.penalties, open_end)
    while len(tableau.chosen) * len(tried) < _MOST_ENTRIES:
        gains = tableau.gains()
        atoms = np.flatnonzero((gains > penalties) & ~tried)
        variances = 1 / tableau.diagonal[atoms]
        sizes = tableau.scores[atoms] * variances
        holds = fits_limits(sizes, variances, evidence.low[atoms], evidence.high[atoms])
        excess = gains[atoms] - np.where(holds, penalties[atoms], open_end[atoms])
        if not (excess > 0).any():
            return True
        best = int(atoms[np.argmax(excess)])
        tried[best] = True
        tableau.add((best, signatures.empty))
        while tableau.chosen and (spare := penalties_of(tableau, lone) - tableau.worth).max() > 0:
            tableau.drop(tableau.chosen[int(np.argmax(spare))])
    return False


def _revisit(
    tableau: Tableau,
    faults: list[Candidate],
    lone: float,
    settled: set[frozenset[Candidate]],
    also: tuple[int, ...] = (),
) -> bool:
    """Search the neighbourhood of some faults again, along with the faults entangled with them."""
    signatures, own = tableau.evidence.signatures, [tableau.chosen.index(f) for f in faults]
    near = _near(tableau, own)
    affinity = _affinity(tableau, near)
    mine = affinity[own].max(axis=0)
    near, affinity, mine = near[mine > 0.02], affinity[:, mine > 0.02], mine[mine > 0.02]
    overlap = (affinity * mine).max(axis=1, initial=0)
    overlap[own] = 0
    company = [int(k) for k in np.argsort(-overlap)[:_COMPANY] if overlap[k] > 0.01]
    released = own + company
    key = frozenset(tableau.chosen[k] for k in released)
    leftover = (tableau.gains(near) > tableau.evidence.penalties[near] / 2).any()
    if key in settled or not (company or also or leftover or not _holding(tableau)[own].all()):
        return False
    settled.add(key)
    # An atom belongs to the neighbourhood as far as the released faults together resemble it.
    near = _near(tableau, released)
    near = near[signatures.visible[near]]
    shares = tableau.shares[np.array(released)[:, None], near]
    explained = (
        shares * np.linalg.solve(tableau.covariance[np.ix_(released, released)], shares)
    ).sum(axis=0)
    closeness = explained / (explained + np.maximum(tableau.diagonal[near], 0) + 1e-300)
    closest = np.argsort(-closeness)[:_POOL]
    members = [atom for k in released for atom in tableau.chosen[k] if atom != signatures.empty]
    atoms = np.union1d(near[closest[closeness[closest] > 0.01]], [*members, *also]).astype(np.intp)
    return _reconsider(tableau, released, atoms, lone)


def _near(tableau: Tableau, faults: list[int]) -> Ints:
    return reduce(np.union1d, map(tableau.near, faults))


def _affinity(tableau: Tableau, atoms: Ints) -> Floats:
    """The squared correlation of each chosen fault with some atoms, given the other faults."""
    explained = tableau.shares[:, atoms] ** 2 / tableau.covariance.diagonal()[:, None]
    floor = 1e-9 * tableau.evidence.diagonal[atoms] + 1e-300
    return explained / (explained + np.maximum(tableau.diagonal[atoms], floor))


def _reconsider(tableau: Tableau, released: list[int], atoms: Ints, lone: float = np.inf) -> bool:
    """Replace the released faults by the best set among some atoms, if that is better."""
    evidence, signatures = tableau.evidence, tableau.evidence.signatures
    atoms, last = np.append(atoms, signatures.empty), len(atoms)
    singles = np.flatnonzero(np.isfinite(evidence.penalties[atoms]))
    nodes = np.flatnonzero(signatures.at_node(atoms))
    ends = nodes if np.isfinite(lone) else nodes[:0]
    a, b = np.triu_indices(len(nodes) if signatures.paired else 0, 1)
    first = np.concatenate([singles, ends, nodes[a]])
    second = np.concatenate([np.full(len(singles) + len(ends), last), nodes[b]])
    penalties = np.concatenate(
        [
            evidence.penalties[atoms[singles]],
            np.full(len(ends), lone),
            np.full(len(a), signatures.pair_penalty),
        ]
    )
    low, high = evidence.limits(atoms[first], atoms[second])
    low[len(singles) :] = -np.inf
    gram, scores, chi2 = tableau.without(released, atoms)
    pool = Pool(gram, scores, evidence.diagonal[atoms], first, second, penalties, low, high)
    best, value = best_subset(pool, chi2)
    present = tableau.chi2 + penalties_of(tableau, lone)[released].sum()
    if released and value > present - 1e-3 and _holding(tableau, lone)[released].all():
        return False
    old = [tableau.chosen[k] for k in released]
    new = [(int(atoms[first[j]]), int(atoms[second[j]])) for j in best]
    for candidate in old:
        if candidate not in new:
            tableau.drop(candidate)
    for candidate in new:
        if candidate not in old:
            tableau.add(candidate)
    return True


def _join_ends(tableau: Tableau) -> None:
    """Join open ends, and other faults that match, into movements.

    Among many biases some two will match by chance, so the more there are, the more a movement
    must save to replace two of them.
    """
    signatures, settled = tableau.evidence.signatures, set[frozenset[Candidate]]()
    lone = signatures.pair_penalty + 1
    margin = 4 * np.log(max(len(tableau.chosen), 2) / 2)
    chosen = list(tableau.chosen)
    for merger in Swaps(tableau).mergers(0.0) if chosen else ():
        faults = [chosen[k] for k in merger.faults]
        biases = all(first < signatures.meters for first, _ in faults)
        if all(fault in tableau.chosen for fault in faults) and merger.cost + margin * biases < 0:
            _revisit(tableau, faults, lone, settled, merger.candidate)
    # An end still open: its other end may be too faint to have been chosen at all.
    for candidate in list(tableau.chosen):
        if candidate in tableau.chosen:
            _close_end(tableau, candidate)
    # With every fault in place, a movement may show that none of its ends showed alone.
    gains = tableau.gains(signatures.nodes)
    if len(suspects := np.flatnonzero(gains > signatures.pair_penalty / 4)):
        loudest = suspects[np.argsort(-gains[suspects])[:_POOL]]
        _reconsider(tableau, [], np.sort(signatures.nodes[loudest]))


def _close_end(tableau: Tableau, candidate: Candidate) -> None:
    """If a fault cannot hold as it is, search again around it and the best swap for it."""
    k, empty = tableau.chosen.index(candidate), tableau.evidence.signatures.empty
    if _holding(tableau)[k]:
        return
    swap = next(Swaps(tableau).of(k, np.inf, lookalikes=False), None)
    ends = tuple(atom for atom in swap.candidate if atom != empty) if swap else ()
    _revisit(tableau, [candidate], np.inf, set(), ends)


def _holding(tableau: Tableau, lone: float = np.inf) -> Bools:
    """Which chosen faults are allowed, and of a size that the bounds allow."""
    signatures, (first, second) = tableau.evidence.signatures, tableau.ends
    limits = tableau.evidence.limits(first, second)
    holds = fits_limits(tableau.sizes, tableau.covariance.diagonal(), *limits)
    holds &= (second != signatures.empty) | np.isfinite(tableau.evidence.penalties[first])
    return holds | (np.isfinite(lone) & signatures.at_node(first))


def _polish(tableau: Tableau, known: set[Candidate]) -> None:
    """Make every swap that pays. Between sets that tie, take the one with the smaller sizes, and
    then the first by name, so that the plant's order plays no part."""
    signatures = tableau.evidence.signatures

    def bulk(chosen: list[Candidate], sizes: Floats) -> float:
        return float(np.abs(sizes) @ [signatures.size_weight(first) for first, _ in chosen])

    for _ in range(3):
        swaps, changed = Swaps(tableau), False
        for candidate in [fault for fault in tableau.chosen if fault not in known]:
            k = tableau.chosen.index(candidate)
            best = candidate
            least = (0.0, 1.0, str(signatures.fault(candidate, tableau.sizes[k])))
            for swap in swaps.of(k, 1e-6, lookalikes=False):
                chosen, sizes = list(tableau.chosen), swap.others.copy()
                chosen[k], sizes[k] = swap.candidate, swap.size
                ratio = bulk(chosen, sizes) / bulk(tableau.chosen, tableau.sizes)
                rank = (
                    round(swap.cost, 5),
                    round(ratio, 7),
                    str(signatures.fault(swap.candidate, swap.size)),
                )
                if rank < least:
                    best, least = swap.candidate, rank
            if best != candidate:
                tableau.drop(candidate)
                if not tableau.add(best):
                    tableau.add(candidate)
                swaps, changed = Swaps(tableau), True
        if not changed:
            break
