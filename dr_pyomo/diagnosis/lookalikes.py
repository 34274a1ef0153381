"""The single faults that have the very same effect on the balances as each meter's bias.

Two such faults have proportional scores whatever the readings. So the scores under a few draws of
noise are a fingerprint, and sorting the fingerprints finds every match without comparing pairs.
"""

from collections.abc import Iterator

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.signatures import Signatures
from dr_pyomo.faults import Fault

_DRAWS = 6
_SAME = 1e-6  # distance between unit fingerprints


def lookalikes(signatures: Signatures, most: int) -> dict[int, tuple[list[Fault], int]]:
    """Per redundant meter: the first `most` faults that look like its bias, and how many more do.

    Of the movements between any two nodes, only that along the meter's own stream is considered.
    """
    prints = _fingerprints(signatures)
    found = {}
    for group in _groups(prints):
        suspects = group[np.isfinite(signatures.penalties[group])].tolist()
        first = {column: signatures.fault_at(column) for column in suspects[: most + 1]}
        for meter in group[group < signatures.meters].tolist():
            along = list(_along(signatures, prints, meter))
            faults = [*(fault for column, fault in first.items() if column != meter), *along][:most]
            count = len(suspects) - int(np.isfinite(signatures.penalties[meter])) + len(along)
            found[meter] = faults, count - len(faults)
    return found


def _fingerprints(signatures: Signatures) -> Floats:
    """A row per stored column; zero for one that would not show."""
    system, rng = signatures.system, np.random.default_rng(0)
    noise = system.B @ rng.normal(size=(signatures.meters, _DRAWS))
    prints = signatures.transposed @ system.solve_saddle(noise)[0]
    if len(system.implied):
        prints += signatures.exact.T @ rng.normal(size=(len(system.implied), _DRAWS))
    prints[: signatures.meters] *= system.redundant[:, None]
    return prints


def _groups(prints: Floats) -> Iterator[Ints]:
    """The columns that would show, in groups whose fingerprints are proportional."""
    columns = np.flatnonzero(prints.any(axis=1))
    directions, labels = _directions(prints[columns]), np.zeros(len(columns), np.intp)
    for coordinate in directions.T:  # split each group wherever this coordinate has a gap
        order = np.lexsort([coordinate, labels])
        gaps = (np.diff(coordinate[order]) > _SAME) | (np.diff(labels[order]) > 0)
        labels[order] = np.append(0, np.cumsum(gaps))[: len(order)]
    order = np.argsort(labels, kind="stable")
    yield from np.split(columns[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _directions(prints: Floats) -> Floats:
    return prints / np.copysign(np.linalg.norm(prints, axis=1), prints[:, 0])[:, None]


def _along(signatures: Signatures, prints: Floats, meter: int) -> Iterator[Fault]:
    """The movement along a meter's own stream, if it is a candidate and looks like the bias."""
    if not signatures.pair_kind or (ends := signatures.stream_ends(meter)) is None:
        return
    if (moved := prints[ends[0]] - prints[ends[1]]).any():
        own, other = _directions(np.array([prints[meter], moved]))
        if np.abs(own - other).max() < _SAME:
            source, target = map(signatures.fault_at, ends)
            yield Fault(signatures.pair_kind, source.where + target.where)
