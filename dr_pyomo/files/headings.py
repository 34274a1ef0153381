"""What a heading means: a role, a unit, or one of the plant's names."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from dr_pyomo.plant.units import is_unit

_HEADINGS = {
    "tag": "tag tagname tagid meter instrument point pointname variable stream name tags",
    "value": "value reading measured measurement measuredvalue val values",
    "sigma": "sigma sd std stdev stddev standarddeviation σ",
    "time": "time timestamp datetime date/time ts zeit zeitstempel date datum day period hour",
    "quality": "quality qualityflag flag status questionable isgood good valid isbad bad",
    "unit": "unit units uom engunits engineeringunits unitofmeasure",
    "note": "description descriptor comment comments note notes remark remarks",
}
_ROLES = {word: role for role, words in _HEADINGS.items() for word in words.split()}
_RANKS = {word: rank for rank, word in enumerate(_ROLES)}
_BRACKETS = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_UNIT = re.compile(
    r"(?!n/a$|i/o)[^\s#]{1,8} ?/ ?\w{1,5}|[%°].?|deg ?[cf]|[km]?(t|g|l|w|wh|j|pa|mol|m|m3|m³)"
    r"|k|c|bar[ag]?|psi[ag]?|lb|bbl|bpd|tph|gpm|ppm|tonnes?",
    re.IGNORECASE,
)


def fold(name: str) -> str:
    return "".join(name.split()).casefold()


@dataclass
class Known:
    """The plant's names, matched whatever their case and spaces."""

    names: Collection[str]

    @cached_property
    def folded(self) -> set[str]:
        return set(map(fold, self.names))

    @cached_property
    def exact(self) -> set[str]:
        return set(self.names)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self.folded

    def needs(self, name: str) -> bool:
        return not len(self.names) or name in self


def unit_apart(heading: str) -> tuple[str, str]:
    match = _BRACKETS.fullmatch(heading[:300])
    return (match[1], match[2].strip()) if match else (heading, "")


def looks_like_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) or is_unit(text)


def keyword(heading: str) -> str:
    return re.sub(r"[-_.:#]", "", fold(unit_apart(heading)[0]))


def role(heading: str) -> str | None:
    return _ROLES.get(keyword(heading))


def is_long(headings: Sequence[str]) -> bool:
    return {"tag", "value"} <= set(map(role, headings))


def preference(heading: str) -> int:
    """Of two headings with one role, the lower is taken: `tag` before `name`."""
    return _RANKS.get(keyword(heading), len(_RANKS))
