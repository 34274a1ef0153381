"""The tag of each reading, from a heading, or from the cells of a tag column and a component."""

from collections import Counter
from itertools import compress

import numpy as np

from dr_pyomo.arrays import Ints
from dr_pyomo.errors import listing
from dr_pyomo.files.numbers import label
from dr_pyomo.files.readings.cells import INDEX, paired
from dr_pyomo.files.readings.headings import leaf, role
from dr_pyomo.files.readings.known import Context, fold
from dr_pyomo.files.readings.layout import TableLayout, ValueColumn
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.vocabulary import Role


class Names:
    """`tags` grows as series are named."""

    def __init__(self, table: CellTable, layout: TableLayout, context: Context) -> None:
        self.tags: list[str] = []
        self._table, self._layout, self._known = table, layout, context.known
        self._index: dict[str, int] = {}
        if layout.tag:
            self._keys = table.columns[layout.tag.index].coded()
            names = list(map(label, self._keys.cells))
        else:
            names = [each.values.name for each in layout.series]
        self._leaves = _leaves(names, table.source, context)
        self._owners = [self._leaves.get(name, name) for name in names] if self._leaves else names

    def of(self, series: ValueColumn, problems: list[tuple[int, str]]) -> Ints | int:
        """The position in `tags` of each row's tag, or of the one that all rows have."""
        part, layout = series.values.name, self._layout
        if layout.tag is None:
            name = self._leaves.get(part, part)
            number = self._index.setdefault(name, len(self.tags))
            self.tags += [name] * (number == len(self.tags))
            return number
        names, which = self._owners, self._keys.which
        if "" in names or "\n" in "".join(names):
            wrong = np.array([not name or "\n" in name for name in names])[which]
            text = "the tag is empty or runs over lines. Give one tag."
            problems += [(row, text) for row in np.flatnonzero(wrong)[:100].tolist()]
        if part:
            names = [self._joined(owner, part, False) for owner in names]
        elif layout.component:
            pairs = paired(self._keys, self._table.columns[layout.component.index])
            names = [self._joined(label(a), label(b), True) for a, b in pairs.cells]
            which = pairs.which
        elif len(layout.series) > 1:
            names = list(map(self._known.meter_of, names))
        elif not self.tags and len(self._known.exact.intersection(names)) == len(names):
            self.tags += names
            return which
        return np.array(list(map(self._number, names)), INDEX)[which]

    def _joined(self, owner: str, part: str, in_cell: bool) -> str:
        known = self._known
        if found := known.joined(owner, part):
            return found
        if in_cell and (not part or role(part) == Role.VALUE):
            return known.meter_of(owner)
        if in_cell and owner in known and known.spelling(owner) not in known.plant.streams:
            return owner  # a meter's tag, which says all
        return f"{owner}.{part}"

    def _number(self, name: str) -> int:
        """Spellings that differ in case or spaces are one tag, unless the plant has both."""
        number, exact = self._index.setdefault(fold(name), len(self.tags)), self._known.exact
        if number < len(self.tags) and self.tags[number] != name and name in exact:
            if self.tags[number] in exact:
                number = self._index.setdefault(" " + name, len(self.tags))
            else:
                self.tags[number] = name
        if number == len(self.tags):
            self.tags.append(name)
        return number


def _leaves(names: list[str], source: str, context: Context) -> dict[str, str]:
    """The paths that end in a meter's tag, where the file has no other name for that meter."""
    known = context.known
    ends = {name: leaf(name) for name in compress(names, ~known.needed(names))}
    ends = {name: end for name, end in ends.items() if end in known}
    if ends:
        counts = Counter(fold(ends.get(name, name)) for name in set(names))
        ends = {name: end for name, end in ends.items() if counts[fold(end)] == 1}
    if ends:
        taken = listing([f'"{name}" as {end}' for name, end in ends.items()], most=3)
        advice = "If they are other meters, give the plant's meters their whole paths as tags."
        context.warn(source, f"paths were read by their last part: {taken}.", advice)
    return ends
