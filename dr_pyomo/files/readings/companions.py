"""Giving each column of values the sigmas, units and qualities that belong to it."""

from collections.abc import Callable, Iterator

from dr_pyomo.errors import InputError
from dr_pyomo.files.readings.headings import (
    halves,
    keyword,
    leaf,
    meaning,
    sigma_heading,
    tag_and_unit,
    unit_apart,
)
from dr_pyomo.files.readings.known import Context, fold
from dr_pyomo.files.readings.layout import Field, ValueColumn
from dr_pyomo.files.readings.qualities import are_qualities, judge
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.vocabulary import Role
from dr_pyomo.plant.reading_rules import declare
from dr_pyomo.plant.units import is_unit

_COMPANIONS = (Role.SIGMA, Role.UNIT, Role.QUALITY)


def gather(
    table: CellTable,
    fields: list[Field],
    context: Context,
    take: Callable[[Field], bool],
    own: Field | None = None,
) -> list[ValueColumn]:
    """`take` says whether a column holds values, and names them. `own` is a long table's."""
    known = context.known
    bases = {fold(tag_and_unit(each.name, known)[0]) for each in fields}
    bases |= {fold(unit_apart(each.name)[0]) for each in fields}
    series: list[ValueColumn] = []
    found: list[tuple[Field, str, int]] = []  # with its owner's name, and how many series precede
    for each in fields:
        owner, wanted = None, not own and tag_and_unit(each.name, known)[0] in known
        if each is not own and each.role != Role.IGNORE and not wanted:
            owner = _owner(table, each, bases, context, keyed=own is not None)
        if owner is not None:
            found.append((each, owner, len(series)))
        elif each.role == Role.UNKNOWN and take(each):
            each.role = Role.VALUE
            series.append(ValueColumn(each))
    by_name = {fold(each.values.name): each for each in series}
    by_name |= {fold(unit_apart(each.values.heading)[0]): each for each in series}
    unowned = [each.role for each, owner, _ in found if not owner]
    for each, owner, before in found:
        if owner:
            owners = [by_name[fold(owner)]] if fold(owner) in by_name else []
        elif unowned.count(each.role) > 1 or not each.heading:
            owners = series[before - 1 : before] if before else series[: 1 if own else 0]
        elif own or each.role != Role.QUALITY or _speaks_of_quality(table, each, context):
            owners = _sharing(each, series, before)
        else:
            owners = []
        if not owners:
            each.role = Role.UNKNOWN
        for one in owners:
            _attach(one, each, table)
    return series


def _sharing(each: Field, series: list[ValueColumn], before: int) -> list[ValueColumn]:
    """The series of a table's only sigma, unit or quality, which `before` of them precede."""
    if len(series) == 1 or each.role == Role.QUALITY:
        return series
    if 0 < before < len(series):
        return [series[before - 1]]
    return [one for one in series if not one.values.unit] if each.role == Role.UNIT else []


def _speaks_of_quality(table: CellTable, each: Field, context: Context) -> bool:
    """A wide table's `Status` may as well say that the plant was running."""
    words = {cell.lower() for cell in table.columns[each.index].coded().labels}
    verdicts = judge(words, each.scale, context.rules.good)
    return keyword(each.name) == "quality" or bool(verdicts.good or not verdicts.unknown)


def _owner(
    table: CellTable, each: Field, bases: set[str], context: Context, keyed: bool
) -> str | None:
    """For a companion, whose role is set here, the tag that its heading names, or else ""."""
    known = context.known
    for owner, part in _readings(each.name):
        if owner and not (fold(owner) in bases or owner in known or leaf(owner) in known):
            continue
        said, spread = meaning(part), sigma_heading(part)
        if said.role == Role.VALUE and owner in known and not keyed and fold(owner) not in bases:
            unit = unit_apart(part)[1]
            each.name = f"{owner} ({unit})" if unit else owner
            return None
        if spread and (owner or len(part) > 2 or keyed or known):
            coverage = spread.coverage
            if coverage is None or spread.assumed:
                coverage = context.rules.coverage or coverage
            if coverage is None:
                _unusable(table, each, context)
                return None
            if spread.assumed and not context.rules.coverage:
                context.warn(
                    table.source,
                    f"{each.title} states no level, and was taken as {coverage:g} sigmas (95%).",
                    f"If it is not, give {declare('coverage', 'FACTOR')}.",
                )
            plain = coverage == 1 and not any(map(str.isdigit, part))
            each.coverage = (context.rules.coverage or 1.0) if plain else coverage
            each.role, each.unit = Role.SIGMA, spread.unit or each.unit
            return owner
        if not owner and each.role in _COMPANIONS:
            return ""
        if owner and (said.role in _COMPANIONS or part.lower() == "q"):
            each.role = said.role if said.role in _COMPANIONS else Role.QUALITY
            each.scale = said.scale
            return owner
    return _by_cells(table, each, bases, keyed)


def _readings(heading: str) -> Iterator[tuple[str, str]]:
    """The ways to take a heading as a tag and a role: `Quality`, `F1.Quality`, `Quality (F1)`."""
    yield "", heading
    for first, second in (*halves(heading), unit_apart(heading)):
        if second:
            yield first, second
            yield second, first


def _unusable(table: CellTable, each: Field, context: Context) -> None:
    """An uncertainty of unknown coverage is left out, unless it is called a sigma."""
    advice = f"Give {declare('coverage', 'FACTOR')}: 1 for a standard deviation, or 95%."
    text = f"the heading {each.title} does not say how many sigmas its numbers are"
    if "rel" in each.name.lower() and "%" not in each.name:
        raise InputError(
            f"{table.source}: the relative uncertainties in {each.title} may be fractions or "
            'percentages. Give them in percent, under "sigma (%)".'
        )
    if meaning(each.name).role == Role.SIGMA:
        raise InputError(f"{table.source}: {text}. {advice}")
    context.warn(table.source, f"{text}, so it was not used.", advice)
    each.role = Role.IGNORE


def _by_cells(table: CellTable, each: Field, bases: set[str], keyed: bool) -> str | None:
    """A column under any other heading, or none, that holds nothing but units or qualities."""
    column = table.columns[each.index]
    owner = next((first for first, _ in halves(each.name) if fold(first) in bases), "")
    if each.declared or column.numbers is not None or (each.name and not keyed and not owner):
        return None
    cells = [cell.strip("[]()") for cell in column.labels]
    if cells and all(map(is_unit, cells)) and (max(map(len, cells)) > 1 or not each.name):
        each.role = Role.UNIT
    elif are_qualities(cells):
        each.role = Role.QUALITY
    else:
        return None
    return owner


def _attach(series: ValueColumn, each: Field, table: CellTable) -> None:
    if each.role == Role.QUALITY:
        series.qualities.append(each)
        return
    kind = str(each.role)
    other: Field | None = getattr(series, kind)
    if other is None:
        setattr(series, kind, each)
        return
    first, second = sorted((other, each), key=lambda f: (not f.declared, meaning(f.name).rank))
    tied = first.declared == second.declared
    if tied and kind == "sigma" and meaning(first.name).common == meaning(second.name).common:
        raise InputError(
            f"{table.source} has two sigma columns, {first.title} and {second.title}. Keep one, "
            f"or give {declare('columns', 'HEADING=ignore')}."
        )
    setattr(series, kind, first)
    second.role = Role.UNKNOWN
