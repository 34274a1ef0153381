"""Working out a table's layout from its headings, its cells and what the user declared."""

import re
from collections.abc import Sequence

from dr_pyomo.errors import InputError, closest, listing
from dr_pyomo.files.numbers import label, numeric
from dr_pyomo.files.readings import companions
from dr_pyomo.files.readings.clocks import assign_clocks, find_times
from dr_pyomo.files.readings.dates import dated
from dr_pyomo.files.readings.headings import (
    Meaning,
    halves,
    is_long,
    keyword,
    leaf,
    meanings,
    role,
    sigma_heading,
    tag_and_unit,
    unit_apart,
)
from dr_pyomo.files.readings.known import Context, Known, fold
from dr_pyomo.files.readings.layout import Field, TableLayout, ValueColumn
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.vocabulary import Role
from dr_pyomo.plant.reading_rules import declare
from dr_pyomo.plant.units import is_unit

_ROLES = "time, tag, value, sigma, U95, unit, quality, ignore or a meter's tag"
_STARTS_AS_NUMBER = re.compile(r"\s*[-+<]?\s*[.,]?\d")


def detect(table: CellTable, context: Context) -> TableLayout:
    if not len(table):
        raise InputError(f"{table.source} has no readings. Add rows under the headings.")
    fields = _fields(table, context)
    said = meanings([each.name for each in fields])
    tag = _tag_column(table, fields, said, context.known)
    for each, sense in zip(fields, said, strict=True):
        wanted = tag is None and tag_and_unit(each.name, context.known)[0] in context.known
        if each is not tag and not wanted:
            each.role, each.scale = sense.role, sense.scale
    if tag is None:
        layout = TableLayout(fields, _wide(table, fields, context))
    else:
        tag.role = Role.TAG
        layout = _keyed(table, fields, said, tag, context)
    if not layout.series:
        raise InputError(f"{table.source} has no column of values. Add one for each tag.")
    _report_unused(table, fields, context)
    assign_clocks(table, layout)
    return layout


def _fields(table: CellTable, context: Context) -> list[Field]:
    """A declared role takes the place of the heading, which may still give the unit."""
    units = table.units or [""] * len(table.headings)
    fields = [Field(k, text, text, unit=units[k]) for k, text in enumerate(table.headings)]
    _plain_names(fields, context.known)
    for name, given in context.rules.columns.items():
        found = [
            f for f in fields if fold(name) in (fold(f.heading), fold(unit_apart(f.heading)[0]))
        ]
        if not found and name.isdecimal() and 0 < int(name) <= len(fields):
            found = [fields[int(name) - 1]]
        if not found:
            meant = closest(name, table.headings)
            context.warn(
                table.source,
                f'there is no column "{name}" to read as {given}.',
                f'Did you mean "{meant}"?' if meant else "",
            )
        for each in found:
            unit = "" if unit_apart(given)[1] else unit_apart(each.heading)[1]
            each.name, each.declared = f"{given} ({unit})" if unit else given, True
    return fields


def _plain_names(fields: list[Field], known: Known) -> None:
    """`Items.Value` beside `Items.Name` is `Value`, and `Value in t/d` is `Value (t/d)`."""
    prefix = fields[0].name.rpartition(".")[0] + "."
    bare = [each.name.removeprefix(prefix) for each in fields if each.name.startswith(prefix)]
    if len(bare) == len(fields) and is_long(bare):
        for each, name in zip(fields, bare, strict=True):
            each.name = name
    for each in fields[:20]:
        if each.name not in known and not unit_apart(each.name)[1]:
            for word, unit in halves(each.name):
                if keyword(word) in ("value", "result") and is_unit(unit):
                    each.name = f"{word} ({unit})"


def _tag_column(
    table: CellTable, fields: list[Field], said: list[Meaning], known: Known
) -> Field | None:
    """The column that names each row's tag, stream or tank. A wide table has none."""

    def having(wanted: Role) -> list[Field]:
        return [each for each in fields if said[each.index].role == wanted]

    named, valued = having(Role.TAG), having(Role.VALUE)
    declared = [each for each in named if each.declared]
    if len(declared or [each for each in named if keyword(each.name) == "tag"]) > 1:
        raise InputError(f"{table.source} has two tag columns. Keep one.")
    if declared:
        return declared[0]
    plain = all(any(said[f.index].common for f in group) for group in (named, valued))
    wide = not plain and any(tag_and_unit(f.name, known)[0] in known for f in having(Role.UNKNOWN))
    parts = [word for f in fields[:50] for word in (unit_apart(f.name)[0], f.name.split(" ")[0])]
    parts += [name for f in having(Role.COMPONENT) for name in table.columns[f.index].labels[:20]]

    def hits(each: Field) -> int:
        """How many of its cells are tags, or else streams of which the table has assays."""
        names = table.columns[each.index].labels[:50]
        if each not in named or not valued:
            names = [name for name in names if not numeric(name)]
        direct = 0 if wide else sum(name in known or leaf(name) in known for name in names)
        return direct or sum(any(known.joined(name, part) for part in parts) for name in names[:5])

    found = {each: hits(each) for each in named + having(Role.UNKNOWN)[:20]} if known else {}
    if any(found.values()):
        hit = [each for each in found if found[each]]
        return min(hit, key=lambda each: (said[each.index].rank, -found[each]))
    if not plain and any(tag_and_unit(each.name, known)[0] in known for each in fields):
        return None
    wordy = [each for each in named if _is_wordy(table, each) and (valued or not known)]
    return min(named if plain else wordy, key=lambda each: said[each.index].rank, default=None)


def _is_wordy(table: CellTable, each: Field) -> bool:
    sample = table.columns[each.index].sample
    return bool(sample) and not any(dated(cell) or numeric(cell) for cell in sample)


def _wide(table: CellTable, fields: list[Field], context: Context) -> list[ValueColumn]:
    for each in fields:
        if each.role in (Role.TAG, Role.COMPONENT, Role.VALUE):
            each.role = Role.UNKNOWN  # here, only the name of a tag that the plant lacks
    _move_tags_off_times(table, fields, context.known)
    find_times(table, fields, None, context)
    rest = [each for each in fields if each.role != Role.TIME]
    series = companions.gather(table, rest, context, lambda each: _take_tag(table, each, context))
    for each in (one.values for one in series):
        if each.declared and not context.known.needs(each.name):
            raise InputError(
                f'{table.source}: the column {each.title} is to be read as "{each.name}", which '
                f"is no role here. Give {_ROLES}; a value needs a tag column."
            )
    return series


def _move_tags_off_times(table: CellTable, fields: list[Field], known: Known) -> None:
    """A tag may stand over its times, with its values in a bare column beside them."""
    for each, after in zip(fields, fields[1:], strict=False):
        sample = [] if after.name else table.columns[each.index].sample
        timed = each.name and each.role == Role.UNKNOWN and sample and all(map(dated, sample))
        if timed and table.columns[after.index].has_numbers:
            after.name, after.unit = each.name, after.unit or each.unit
            each.name, each.role, each.unit = "time", Role.TIME, ""


def _take_tag(table: CellTable, each: Field, context: Context) -> bool:
    if not each.name:
        if each.index and table.columns[each.index].has_numbers:
            raise InputError(
                f"{table.source}: column {each.index + 1} has no heading. Give its tag."
            )
        return False
    each.name, unit = tag_and_unit(each.name, context.known)
    each.unit = unit or each.unit
    return True


def _keyed(
    table: CellTable, fields: list[Field], said: Sequence[Meaning], tag: Field, context: Context
) -> TableLayout:
    known, owners = context.known, table.columns[tag.index].labels
    component = _component(table, fields, owners, known)
    own = _own_values(table, fields, said)
    for each in fields:
        if each.role in (Role.TAG, Role.COMPONENT, Role.VALUE) and each not in (tag, component):
            each.role = Role.UNKNOWN
    find_times(table, [each for each in fields if each is not own], tag, context)

    def take(each: Field) -> bool:
        name, unit = unit_apart(each.name)
        if each is not own:
            if known and not any(known.joined(owner, name) for owner in owners):
                name, _, unit = each.name.rpartition(" ")  # as in `Cu %`
                if not (name and any(known.joined(owner, name) for owner in owners)):
                    return False
            elif not known and (own or not name or not _has_values(table, each)):
                return False
        each.name, each.unit = "" if each is own else name, unit or each.unit
        return True

    rest = [each for each in fields if each.role != Role.TIME and each not in (tag, component)]
    series = companions.gather(table, rest, context, take, own)
    if not series:
        raise InputError(
            f"{table.source} has tags in {tag.title}, but no column of values. Name its columns "
            f"tag and value, or give {declare('columns', 'HEADING=value')}. If its columns are "
            "periods, transpose it."
        )
    return TableLayout(fields, series, tag, component)


def _has_values(table: CellTable, each: Field) -> bool:
    column = table.columns[each.index]
    loose = (_STARTS_AS_NUMBER.match(label(cell)) and not dated(cell) for cell in column.sample)
    return column.has_numbers or any(loose)


def _component(
    table: CellTable, fields: list[Field], owners: list[str], known: Known
) -> Field | None:
    """The column that says which assay each row holds, if that gives names the plant has."""
    for each in fields:
        if each.role == Role.COMPONENT:
            parts = table.columns[each.index].labels
            pairs = ((owner, part) for owner in owners[:50] for part in parts[:50])
            if each.declared or any(known.joined(*pair) for pair in pairs):
                return each
    return None


def _own_values(table: CellTable, fields: list[Field], said: Sequence[Meaning]) -> Field | None:
    """The column with each tag's own reading."""
    found = [each for each in fields if each.role == Role.VALUE]
    found = [each for each in found if each.declared] or found
    filled = [f for f in found if keyword(f.name) == "value" or _has_values(table, f)]
    found = filled or found[:1]
    common = [each for each in found if said[each.index].common]
    if len(rivals := common or found) > 1:
        raise InputError(
            f"{table.source} has two value columns, {rivals[0].title} and {rivals[1].title}. "
            f"Keep one, or give {declare('columns', 'HEADING=value')}."
        )
    return rivals[0] if rivals else None


def _report_unused(table: CellTable, fields: list[Field], context: Context) -> None:
    unused = []
    for each in fields:
        if each.role == Role.UNKNOWN and table.columns[each.index].sample:
            if each.declared and role(each.name) == Role.UNKNOWN and not sigma_heading(each.name):
                raise InputError(
                    f'{table.source}: the column {each.title} is to be read as "{each.name}", '
                    f"which is no role. Give {_ROLES}."
                )
            if each.heading or each.index:
                meant = closest(each.heading, ["sigma", "quality", "timestamp"])
                unused.append(each.title + (f' (did you mean "{meant}"?)' if meant else ""))
    if unused:
        context.warn(
            table.source,
            f"columns that were not used: {listing(unused, most=20)}.",
            "If one is a time, unit, sigma or quality, or can be ignored, give "
            f"{declare('columns', 'HEADING=ROLE')}.",
        )
