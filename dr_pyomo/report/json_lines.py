"""A result as one line of strict JSON."""

import json
import math
from collections.abc import Mapping

import numpy as np

from dr_pyomo.result import Result


def json_line(result: Result) -> str:
    """ASCII only, so that it survives any encoding. A figure that is not finite is null."""
    content = result.to_dict()
    tables = ("variables", "meters")  # large, and plain already
    strict = {key: item if key in tables else _plain(item) for key, item in content.items()}
    return json.dumps(strict, allow_nan=False)


def _plain(item: object) -> object:
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, Mapping):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
