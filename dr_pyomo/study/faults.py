"""The faults that a study plants, as its user writes them: `PLACE=SIZE`."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.errors import InputError, suggest
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.fitting.options import between, routes
from dr_pyomo.plant import values

ANY = "any"
_SIZE = re.compile(r"(\+-|±)?\s*(.+?)\s*(?:\.\.\s*(.+?)\s*)?(sigma|σ|%)?", re.IGNORECASE)


class SizeRange(NamedTuple):
    """Uniform from `low` to `high`, in `unit`: "sigma", "%" or "" for the variable's own."""

    low: float
    high: float
    unit: str
    either_sign: bool

    def draw(self, rng: np.random.Generator, sigma: float, value: float) -> float:
        scale = {"sigma": sigma, "%": abs(value) / 100, "": 1.0}[self.unit]
        sign = rng.choice((-1.0, 1.0)) if self.either_sign else 1.0
        return float(sign * rng.uniform(self.low, self.high) * scale)


USUAL = SizeRange(3.0, 9.0, "sigma", True)


class Plan(NamedTuple):
    """The `faults` to plant in every trial; one with no `where` has its place drawn for each.

    `lost` names the streams to leave out of the flowsheet. `share` is each reading's chance of
    being an outlier, of the size `outlier`.
    """

    faults: tuple[tuple[Fault, SizeRange], ...]
    lost: tuple[str, ...]
    share: float = 0.0
    outlier: SizeRange = USUAL


def read_plan(
    given: Mapping[Kind, Any],
    outliers: Any,
    meters: Collection[str],
    nodes: Collection[str],
    streams: Collection[str],
) -> Plan:
    """`given` holds what was asked for each kind of fault; `meters` are those that can err."""
    faults, lost, problems = [], [], []
    for kind, asked in given.items():
        for place, size in _pairs(asked):
            try:
                if kind is Kind.MOVEMENT and place in streams:
                    if size is not None:
                        raise ValueError("is a stream, lost at its true flow. Give it no size.")
                    lost.append(place)
                else:
                    where = _place(
                        kind, place, meters if kind.definition.on_meters else nodes, streams
                    )
                    faults.append((Fault(kind, where), _size(size, kind.definition.either_sign)))
            except ValueError as error:
                problems.append(f"The {kind} {values.quoted(place)} {error}")
    fixed = [(f.kind, " -> ".join(f.where)) for f, _ in faults if f.where]
    fixed += [(Kind.MOVEMENT, name) for name in lost]
    problems += [
        f'The {kind} "{place}" is given twice. Keep one.'
        for kind, place in dict.fromkeys(fixed)
        if fixed.count((kind, place)) > 1
    ]
    plan = Plan(tuple(faults), tuple(lost))
    try:
        if outliers is not None:
            share, size = _split(str(outliers))
            plan = plan._replace(share=between(0, 1, ends=True)(share), outlier=_size(size, True))
    except ValueError as error:
        problems.append(f"The share of outliers {error}")
    if problems:
        raise InputError(problems)
    return plan


def _pairs(asked: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(asked, Mapping):
        yield from asked.items()
    elif isinstance(asked, Collection) and not isinstance(asked, str):
        for item in asked:
            yield from _pairs(item)
    elif asked is not None:
        yield _split(str(asked))


def _split(text: str) -> tuple[str, str | None]:
    place, sign, size = text.rpartition("=")
    return (place.strip(), size) if sign else (text.strip(), None)


def _place(
    kind: Kind, place: Any, known: Collection[str], streams: Collection[str]
) -> tuple[str, ...]:
    if place == ANY and ANY not in known:
        return ()
    where: tuple[str, ...] = (str(place),)
    if kind is Kind.MOVEMENT:
        try:
            (where,) = routes([place])
        except ValueError:
            fix = suggest(str(place), streams, f'Give a stream, two nodes as A->B, or "{ANY}".')
            raise ValueError(f"is neither a stream nor a route. {fix}") from None
    for name in where:
        if name not in known:
            what = "a meter that is read and not exact" if kind.definition.on_meters else "a node"
            fix = suggest(name, known, f'Name one, or write "{ANY}".')
            raise ValueError(f'has "{name}", which is not {what}. {fix}')
    return where


def _size(given: Any, signed: bool) -> SizeRange:
    if given is None:
        return USUAL._replace(either_sign=signed)
    has = f"has the size {values.quoted(given)}."
    try:
        if not (match := _SIZE.fullmatch(str(given).strip())):
            raise ValueError
        both, start, end, unit = match.groups("")
        low, high = sorted(map(values.number, (start, end or start)))
    except ValueError:
        raise ValueError(f"{has} Write it like 1.8, 10%, 5sigma or +-3..9sigma.") from None
    if low == high == 0:
        raise ValueError(f"{has} That is no fault: give another size, or leave it out.")
    if not signed and (both or low < 0):
        raise ValueError(f"{has} Give a positive amount.")
    return SizeRange(low, high, unit if unit in ("", "%") else "sigma", bool(both))
