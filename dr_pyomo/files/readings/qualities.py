"""Which readings a column of qualities vouches for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dr_pyomo.files.readings.vocabulary import BAD_WORDS, GOOD_WORDS, Scale

_GOOD = re.compile(rf"(statuscode\W?|\d+\W+)?good(?!.*(bad|no ?data)).*|{'|'.join(GOOD_WORDS)}|=|")
_BAD = re.compile(
    rf"[<>]=?|(statuscode\W?|\d+\W+)?(bad|uncertain|error).*|good.*|{'|'.join(BAD_WORDS)}"
)
BELOW = ("<", "<=")  # the value beside it is a detection limit
_AT_LEAST = re.compile(r">=? ?(\d+\.?\d*)%?")
_UA_SEVERITY = 0xC0000000  # either bit marks an OPC UA status as uncertain or bad


class Verdicts(NamedTuple):
    """Of the distinct qualities, in lower case: those that are good, those that are not known
    to be good or bad, and a 0 or 1 that could be either."""

    good: set[str]
    unknown: set[str]
    ambiguous: set[str]


def are_qualities(cells: Sequence[str]) -> bool:
    """Whether a column speaks of good and bad or of limits, and of nothing else."""
    words = [cell.lower() for cell in cells]
    plain = all(word.startswith(("good", "bad", "uncertain", "questionable")) for word in words)
    return bool(words) and (plain or set(words) <= {*BELOW, "=", ">"})


def _code(word: str) -> float | None:
    try:
        if word.startswith(("0x", "16#")):
            return int(word.replace("16#", ""), 16)
        return float(word.rstrip("% ").replace(",", ".")) if word[-1:] not in "fny" else None
    except ValueError:
        return None


def judge(words: set[str], scale: Scale, declared: Sequence[str] | None) -> Verdicts:
    """An empty quality is good. What the user declares takes the place of all other codes."""
    codes = {word: code for word in words if (code := _code(word)) is not None}
    if scale == Scale.FALSE:
        good = words & {"", "false", "no", "n", "f", "falsch"}
        return Verdicts(good | {word for word, code in codes.items() if code == 0}, set(), set())
    if declared is not None and scale != Scale.TRUE:
        return Verdicts({word for word in words if _is_declared(word, declared)}, set(), set())
    good = {word for word in words if _GOOD.fullmatch(word)}
    unknown = {word for word in words - good - codes.keys() if not _BAD.fullmatch(word)}
    # OPC DA's good, and that of a fieldbus device outside a cascade.
    good |= {word for word, code in codes.items() if 192 <= code <= 219 or code in (100, 128)}
    zeros = {word for word, code in codes.items() if code == 0}
    ones = {word for word, code in codes.items() if code == 1}
    if scale == Scale.TRUE:
        good |= ones | (words & {"-1", "t", "wahr"})
        good |= {word for word in words if declared and _is_declared(word, declared)}
        return Verdicts(good, (unknown | codes.keys()) - good - zeros - {"f", "falsch"}, set())
    if scale == Scale.PERCENT:
        full = {word for word, code in codes.items() if code == 100} | (good - codes.keys())
        return Verdicts(full, words - full - zeros, set())
    if scale == Scale.ZERO or (not good & codes.keys() and _is_opc_ua(codes)):
        good |= zeros | {word for word, code in codes.items() if _is_good_status(code)}
        return Verdicts(good, unknown, set())
    if good <= {""}:
        return Verdicts(good, unknown | codes.keys(), zeros | ones)
    if not good & codes.keys():
        unknown |= codes.keys()
    return Verdicts(good, unknown, set())


def _is_opc_ua(codes: dict[str, float]) -> bool:
    return any(re.fullmatch(r"0x\w{8}", word) or abs(c) >= 2**30 for word, c in codes.items())


def _is_good_status(code: float) -> bool:
    """OPC UA has its other kinds of good in the upper half of the word."""
    return 2**16 <= code < 2**32 and not int(code) & _UA_SEVERITY


def _is_declared(word: str, declared: Sequence[str]) -> bool:
    code = _code(word)
    for given in map(str.lower, declared):
        if (least := _AT_LEAST.fullmatch(given)) and code is not None:
            if code > float(least[1]) or ("=" in given and code == float(least[1])):
                return True
        elif word == given or (code is not None and code == _code(given)):
            return True
    return not word
