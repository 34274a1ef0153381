"""Numbers that an export writes in place of a reading."""

from collections.abc import Iterator

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.files.readings.cells import groups
from dr_pyomo.files.readings.known import Known
from dr_pyomo.files.readings.vocabulary import (
    DOUBTFUL_CODES,
    MISSING_CODES,
    MISSING_CODES_WITH_DECIMALS,
)

SENTINEL = 1e30  # from here up, a number is a historian's mark for no reading, such as 3.4e38
_CODES = np.sort([*MISSING_CODES, *MISSING_CODES_WITH_DECIMALS, *DOUBTFUL_CODES])
_SMALLEST = np.abs(_CODES).min()
_APART = 5  # how many times larger than a tag's other readings a code must be to stand out


def suspected_codes(
    values: Floats, tag: Ints, tags: list[str], known: Known
) -> Iterator[tuple[Ints, float, bool]]:
    """The rows with a usual code, that code, and whether it is sure to be no reading.

    A negative one is, if what is measured cannot be negative or the tag's other readings are
    nowhere near it. A positive one never is, and is mentioned only if it stands out.
    """
    large = np.flatnonzero(np.abs(values) >= _SMALLEST)
    rows = large[_CODES[_CODES[:-1].searchsorted(values[large])] == values[large]]
    if not len(rows):
        return
    others = np.abs(values)
    others[rows] = np.nan
    largest = np.full(len(tags), np.nan)
    np.fmax.at(largest, tag, others)
    for number, members in groups(tag[rows]):
        own = rows[members]
        for code in np.unique(values[own]).tolist():
            apart = abs(code) > _APART * largest[number] > 0
            if code < 0 or apart:
                sure = code < 0 and (apart or not known.may_be_negative(tags[number]))
                yield own[values[own] == code], code, sure
