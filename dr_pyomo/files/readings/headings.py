"""What a heading means: a role, a unit, a coverage factor, or one of the plant's names."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from dr_pyomo.files.readings.known import Known, fold
from dr_pyomo.files.readings.vocabulary import COMMON, USUAL_COVERAGE, VOCABULARIES, Role, Scale
from dr_pyomo.plant.reading_rules import coverage_factor
from dr_pyomo.plant.units import is_unit

_BRACKETS = re.compile(r"(.*?\S)\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]", re.DOTALL)
_UNIT = re.compile(
    r"(?!n/a$|i/o)[^\s#]{1,8} ?/ ?\w{1,5}|[%°].?|deg ?[cf]|[km]?(t|g|l|w|wh|j|pa|mol|m|m3|m³)"
    r"|k|c|bar[ag]?|psi[ag]?|lb|bbl|bpd|tph|gpm|ppm|tonnes?",
    re.IGNORECASE,
)
_GAP = re.compile(r"\s+in\s+|[\s._:|,/-]+")
_LABEL = re.compile(r'\{\w+ ?[:=] ?"?([^",{}]+)"?\}$')
_NARROW = str.maketrans("（）［］", "()[]")
_MARKS = str.maketrans("", "", "-_.:#")
_LEVEL = re.compile(r"(?<![\d.])(68(?:\.\d+)?|[89]\d(?:\.\d+)?)(?!\d) ?%?")
_FACTOR = re.compile(
    r"\bk ?=? ?(\d(?:\.\d+)?)|(?<![\d.])(\d(?:\.\d+)?) ?[-x*·]? ?(?=σ|sigma|sd\b|std|s\b)"
)
_STANDARD = r"sigmas?|σ|sd|rsd|std|stdd?ev|standarddeviation|st(andar)?d(uncertainty|error)"
_VAGUE = (
    r"u|ci|hw|±|\+/|(expanded|measurement)?unc(ert(ainty)?)?|tolerance|accuracy|precision|"
    r"errorbar|marginoferror|halfwidth(of)?(the)?(confidenceinterval|ci)?|"
    r"confidenceinterval(halfwidth)?|s"
)
_RELATIVE = re.compile(r"%|\bpercent\b|\bpct\b")


class Meaning(NamedTuple):
    """Of two headings with one role, the lower `rank` is taken: `tag` before `name`. One that is
    not `common` gives way, and is never a reason to refuse a file."""

    role: Role = Role.UNKNOWN
    scale: Scale = Scale.CODES
    rank: int = 10**6
    common: bool = False


class SigmaHeading(NamedTuple):
    """A column of uncertainties: how many sigmas it holds, if it says, and its unit."""

    coverage: float | None
    unit: str
    assumed: bool = False


def unit_apart(heading: str) -> tuple[str, str]:
    if heading[-1:] not in ")]）］" or len(heading) > 300:
        return heading, ""
    match = _BRACKETS.fullmatch(heading.translate(_NARROW))
    return (match[1], match[2].strip()) if match else (heading, "")


def looks_like_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) or is_unit(text)


def keyword(heading: str) -> str:
    return fold(unit_apart(heading)[0]).translate(_MARKS)


@lru_cache(maxsize=32)
def _meanings(marks: frozenset[str]) -> dict[str, Meaning]:
    found: dict[str, Meaning] = {}
    for each in sorted(VOCABULARIES, key=lambda each: bool(each.marks)):
        if marks.issuperset(each.marks.split()):
            for kind, words in each.headings.items():
                both = (Role.QUALITY, kind) if isinstance(kind, Scale) else (kind, Scale.CODES)
                for word in words.split():
                    found[word] = Meaning(*both, len(found), each is COMMON)
    return found


_ALL_MARKS = frozenset(word for each in VOCABULARIES for word in each.marks.split())


def meanings(headings: Iterable[str]) -> list[Meaning]:
    """Of the headings of one table, which together may show what program wrote it."""
    words = list(map(keyword, headings))
    table = _meanings(_ALL_MARKS.intersection(words))
    return [table.get(word, Meaning()) for word in words]


def meaning(heading: str) -> Meaning:
    return _meanings(frozenset()).get(keyword(heading), Meaning())


def role(heading: str) -> Role:
    return meaning(heading).role


def is_long(headings: Iterable[str]) -> bool:
    return {Role.TAG, Role.VALUE} <= {each.role for each in meanings(headings)}


def sigma_heading(heading: str) -> SigmaHeading | None:
    """For `sigma (t/h)`, `U95`, `2σ %`, `uncertainty (k=2)` and the like."""
    text, unit, remark = heading[:100].lower(), "", ""
    name, bracket = unit_apart(heading[:100])
    if bracket and looks_like_unit(bracket) and not re.search(r"(?i)^\d|\bk ?=", bracket):
        text, unit = name.lower(), bracket
    coverage = None
    if level := _LEVEL.search(text):
        coverage = 1.0 if level[1].startswith("68") else coverage_factor(float(level[1]))
        text = text.replace(level[0], " ", 1)
    if factor := _FACTOR.search(text):
        coverage, text = float(factor[1] or factor[2]) or None, text.replace(factor[0], " ", 1)
    if _RELATIVE.search(text) or re.search(r"\brsd\b", text):
        unit = "%"
    unscaled = re.search(r"\brel(ative)?\b", text) and unit != "%"  # a fraction, or a percentage
    text = re.sub(r"\b(rel(ative)?|abs(olute)?|of (reading|value)|at|level)\b|%", " ", text)
    name, remark = unit_apart(_RELATIVE.sub(" ", text).strip())
    word, remark = re.sub(r"[\W_](?<![±+/])", "", name), re.sub(r"[\W_]", "", remark)
    word = word.removeprefix("±").removeprefix("+/") or word
    understood = not unscaled and re.fullmatch(f"|{_STANDARD}|{_VAGUE}|conf(idence)?", remark)
    if re.fullmatch(_STANDARD, word):
        return SigmaHeading((coverage or 1.0) if understood else None, unit)
    if not re.fullmatch(_VAGUE, word) or (word == "s" and not coverage):
        return None
    usual = next((k for start, k in USUAL_COVERAGE.items() if word.startswith(start)), None)
    return SigmaHeading((coverage or usual) if understood else None, unit, not coverage)


def tag_and_unit(heading: str, known: Known) -> tuple[str, str]:
    """`crude (t/h)`, `crude, t/h` and `crude in t/h` are the tag crude and its unit."""
    if heading in known:
        return heading, ""
    tag, unit = unit_apart(heading)
    if unit and (tag in known or looks_like_unit(unit)):
        return tag, unit
    for tag, unit in halves(heading):
        # One letter may as well be the name of another quantity, as in `feed T`.
        if tag in known and is_unit(unit) and (len(unit) > 1 or unit == "%"):
            return tag, unit
    return heading, ""


def halves(heading: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a heading in two."""
    for gap in _GAP.finditer(heading[:100]):
        if gap.start() and gap.end() < len(heading):
            yield heading[: gap.start()], heading[gap.end() :]


def leaf(path: str) -> str:
    r"""The last part of a name like `\\server\FI101` or `[plant]Area/FI101`, or the label
    in `flow.mean {tag: FI101}`."""
    if labelled := _LABEL.search(path):
        return labelled[1]
    return re.split(r"[\\/|\]]|;s=", path)[-1]
