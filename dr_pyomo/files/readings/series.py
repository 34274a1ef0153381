"""Reading one column of values together with its qualities, sigmas and units."""

import math
import unicodedata
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.errors import InputError
from dr_pyomo.files.numbers import label, written
from dr_pyomo.files.readings.cells import Column, groups
from dr_pyomo.files.readings.codes import SENTINEL, suspected_codes
from dr_pyomo.files.readings.headings import looks_like_unit
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.layout import Field, ValueColumn
from dr_pyomo.files.readings.qualities import BELOW, judge
from dr_pyomo.files.readings.stated_units import in_one_unit
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.values import (
    CellRemark,
    CellValues,
    read_sigmas,
    read_values,
    sigma_parts,
)
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.reading_rules import declare
from dr_pyomo.plant.units import spelt_alike

_UNMEASURED = "left unmeasured"
_MOST_FAULTS = 1000  # of one kind in one column
_IF_GOOD = f"To use a quality or flag, list the good ones with {declare('good', 'CODE')}."
_IF_REAL = f"If these are true readings, give {declare('missing', 'none')}."
# What is booked of a detection limit, and the root mean square error of that.
_BELOW = {"half": (0.5, 12**-0.5), "zero": (0.0, 3**-0.5), "limit": (1.0, 3**-0.5)}


@dataclass
class ReadingLog:
    """What the series of a table have in common: faults by row, counts of the readings that were
    not taken as they stood, and the unit of each tag."""

    problems: list[tuple[int, str]] = field(default_factory=list)
    tallies: dict[tuple[str, str], tuple[Counter[str], dict[str, None]]] = field(
        default_factory=dict
    )
    hints: dict[str, dict[str, None]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


class SeriesReader:
    """After `read`, `void` marks the readings of no use, and `sigmas` has any absolute parts and
    percentages."""

    def __init__(
        self,
        table: CellTable,
        series: ValueColumn,
        tag: Ints,
        tags: list[str],
        decimal: str,
        context: Context,
        log: ReadingLog,
    ) -> None:
        self._table, self._series, self._tag, self._tags = table, series, tag, tags
        self._decimal, self._context, self._log = decimal, context, log
        self.void: Bools = np.zeros(len(table), bool)
        self._limits = self.void.copy()  # which a column beside the values marks with <
        self.sigmas: Floats | None = None

    def read(self) -> Floats:
        cells = read_values(self._column(self._series.values), self._decimal, self._context)
        self._values = cells.numbers
        filled = ~np.isnan(self._values)
        filled |= False if cells.which is None else cells.which > 0
        for each in self._series.qualities:
            self._judge(each, filled)
        self._drop_codes()
        if self._series.sigma:
            self._read_sigmas(self._series.sigma, cells)
        if cells.which is not None:
            odd = np.flatnonzero((cells.which > 0) & ~self.void)
            for code, members in groups(cells.which[odd]):
                self._follow(cells.remarks[code], odd[members])
        if self._limits.any():
            plain = self._limits & ~np.isnan(self._values)
            if cells.which is not None:
                plain &= ~np.array([remark.below for remark in cells.remarks])[cells.which]
            self._below_limit(CellRemark(below=True), np.flatnonzero(plain))
        self._convert(cells)
        return self._values

    def _column(self, each: Field) -> Column:
        return self._table.columns[each.index]

    def _wanted(self, rows: Ints) -> Ints:
        """Those of the rows whose tag is the plant's."""
        tags = self._tag[rows]
        foreign = [
            k for k in np.unique(tags).tolist() if not self._context.known.needs(self._tags[k])
        ]
        return rows[~np.isin(tags, foreign)] if foreign else rows

    def _fault(self, rows: Ints, what: str, text: str) -> None:
        for row in self._wanted(rows)[:_MOST_FAULTS].tolist():
            name = self._tags[self._tag[row]][:60]
            self._log.problems.append((row, f'the {what} of "{name}" {text}'))

    def _count(self, rows: Ints, word: str, outcome: str, advice: str = "") -> bool:
        if len(rows := self._wanted(rows)):
            counts, tags = self._log.tallies.setdefault((outcome, advice), (Counter(), {}))
            counts[word] += len(rows)
            tags |= dict.fromkeys(self._tags[k] for k in np.unique(self._tag[rows]).tolist())
        return bool(len(rows))

    def _drop(self, rows: Ints, word: str, hint: str = "") -> None:
        self._values[rows], self.void[rows] = math.nan, True
        if self._count(rows, word, _UNMEASURED) and hint:
            self._log.hints.setdefault(_UNMEASURED, {})[hint] = None

    def _judge(self, each: Field, filled: Bools) -> None:
        column = self._column(each).coded()
        texts = list(map(label, column.cells))
        words = [unicodedata.normalize("NFKC", text).lower() for text in texts]
        good, unknown, ambiguous = judge(set(words), each.scale, self._context.rules.good)
        good |= set(BELOW).intersection(words)
        bad = np.array([word not in good for word in words])[column.which]
        if not good.isdisjoint(BELOW):
            self._limits |= np.array([word in BELOW for word in words])[column.which]
        if unclear := ambiguous or (set() if good else unknown):
            among = np.array([word in unclear for word in words])[column.which]
            rows = self._wanted(np.flatnonzero(among & filled))
            if len(rows):
                why = (
                    "which some historians use for good and some for bad. Write Good or Bad, or"
                    if ambiguous
                    else f"and nothing in {each.title} is known to mean good. Either ignore it "
                    "with --columns, or"
                )
                text = f'the quality is "{label(column[rows[0]])[:40]}", {why} list the good '
                text += f"codes with {declare('good', 'CODE')}."
                self._log.problems.append((int(rows[0]), text))
        dropped = np.flatnonzero(bad & ~self.void)
        for code, members in groups(column.which[dropped]):
            hint = _IF_GOOD if words[code] in unknown else ""
            self._drop(dropped[members], f"quality {texts[code][:40]}", hint)

    def _read_sigmas(self, each: Field, cells: CellValues) -> None:
        """A column of sigmas is in the values' unit, or in percent of the values."""
        own, series = self._series.values.unit, self._series
        percent = each.unit == "%" != own
        if not percent and looks_like_unit(each.unit):
            stated = self._column(series.unit).cells if series.unit else [""]
            stated = [remark.unit for remark in cells.remarks if remark.unit] or stated
            if not all(spelt_alike(each.unit, label(cell) or own) for cell in stated):
                raise InputError(
                    f'{self._table.source}: the sigmas are in "{each.unit}", but the values are '
                    "not marked so. Give both in one unit, and mark both."
                )
        column = self._column(each).coded()
        absolute, percents, faults = read_sigmas(column, self._decimal, percent)
        self.sigmas = np.array([absolute, percents]) / each.coverage
        rows = np.flatnonzero(np.isin(column.which, list(faults)) & ~np.isnan(self._values))
        for code, members in groups(column.which[rows]):
            self._fault(rows[members], "sigma", faults[code])

    def _own_sigmas(self) -> Floats:
        if self.sigmas is None:
            self.sigmas = np.full((2, len(self._values)), math.nan)
        return self.sigmas

    def _follow(self, remark: CellRemark, rows: Ints) -> None:
        if remark.fault:
            self._fault(rows, "value", remark.fault)
        elif remark.below:
            self._below_limit(remark, rows)
        elif remark.word:
            self._drop(rows, remark.word, _IF_GOOD * remark.word.startswith("flag "))
        elif remark.flag and remark.flag not in (self._context.rules.good or ()):
            self._count(rows, remark.flag, "used in spite of a flag")
        if remark.sigma:
            try:
                parts = np.array(sigma_parts(remark.sigma, self._decimal))
            except ValueError as error:
                self._fault(rows, "sigma", str(error))
            else:
                self._own_sigmas()[:, rows] = parts[:, None] / (self._context.rules.coverage or 1)

    def _below_limit(self, remark: CellRemark, rows: Ints) -> None:
        rules, known = self._context.rules, self._context.known
        if remark.word:
            limits = {known.spelling(tag): limit for tag, limit in rules.detection_limits.items()}
            tags = (known.spelling(self._tags[k]) for k in self._tag[rows].tolist())
            self._values[rows] = [limits.get(tag, math.nan) for tag in tags]
            unknown = np.isnan(self._values[rows])
            hint = f"To use a non-detect, give {declare('detection_limits', 'TAG=LIMIT')}."
            self._drop(rows[unknown], remark.word, hint)
            rows = rows[~unknown]
        if rules.below_detection == "missing":
            self._drop(rows, "below the detection limit")
            return
        share, error = _BELOW[rules.below_detection or "half"]
        if not rules.below_detection:
            advice = (
                f"To choose, give {declare('below_detection', 'half, zero, limit or missing')}."
            )
            for limit in np.unique(self._values[rows]).tolist():
                alike, word = rows[self._values[rows] == limit], f"<{format_number(limit, 15)}"
                self._count(alike, word, "taken as half the detection limit", advice)
        elif len(rows):
            self._context.note(
                f"Readings below a detection limit count as: {rules.below_detection}."
            )
        if len(rows):
            sigmas = self._own_sigmas()
            sigmas[0, rows] = np.fmax(sigmas[0, rows], error * np.abs(self._values[rows]))
            self._values[rows] *= share

    def _drop_codes(self) -> None:
        values, declared = self._values, self._context.rules.missing
        codes = [code for text in declared or () if (code := written(text, ".")) is not None]
        marked = np.abs(values) >= SENTINEL
        rows = np.flatnonzero(marked | np.isin(values, codes) if codes else marked)
        for code in sorted(set(values[rows].tolist())):
            word = format_number(code, 3 if abs(code) >= SENTINEL else 15)
            self._drop(rows[values[rows] == code], word)
        if "none" in map(str.lower, declared or ()) or self._context.as_given:
            return
        for rows, code, sure in suspected_codes(values, self._tag, self._tags, self._context.known):
            if sure:
                self._drop(rows, f"{code:.15g}", _IF_REAL)
            else:
                advice = (
                    f"If it stands for no reading, give {declare('missing', 'CODE')}, or else none."
                )
                self._count(rows, f"{code:.15g}", "used, though like a missing-value code", advice)

    def _convert(self, cells: CellValues) -> None:
        series, units = self._series, self._log.units
        column = self._column(series.unit) if series.unit else None
        for rows, outcome in in_one_unit(
            cells, column, series.values.unit, self._tag, self._tags, units, self._context.known
        ):
            if isinstance(outcome, str):
                self._fault(rows[:1], "unit", outcome)
                continue
            self._values[rows] = self._values[rows] * outcome.factor + outcome.offset
            if self.sigmas is not None and outcome.scales_sigmas:
                self.sigmas[0, rows] *= outcome.factor
                if outcome.offset and (self.sigmas[1, rows] > 0).any():
                    text = "is a percentage, while its scale changes. Give an absolute figure."
                    self._fault(rows[:1], "sigma", text)
