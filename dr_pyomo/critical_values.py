"""Critical values. scipy.stats is slow to import, so these come from scipy.special."""

import math
from functools import lru_cache

ALPHA = 0.05  # how often sound readings fail each kind of classical test


@lru_cache(maxsize=4096)
def chi2_limit(dof: int, alpha: float) -> float:
    """The value that χ² exceeds with probability `alpha`."""
    from scipy.special import chdtri

    return float(chdtri(dof, alpha)) if dof else 0.0


def shared_limit(alpha: float, tests: int) -> float:
    """The square of the limit for each of many two-sided normal tests, such that any of them
    exceeds it with probability at most `alpha` (Šidák)."""
    return chi2_limit(1, -math.expm1(math.log1p(-alpha) / max(tests, 1)))
