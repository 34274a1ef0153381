"""The lasting faults that best explain a pool.

The criterion is χ², plus a price for each gross error of a single period, plus a penalty for each
lasting fault. Faults are added one at a time, and all are then fitted, moved and dropped together,
because a bias also shifts the scores of its neighbours.
"""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.faults import Prior, Shape
from dr_pyomo.history.outliers import (
    Cleaned,
    clean,
    inflation,
    leaving_free,
    observed_prices,
    ratio,
    standardised,
    stated_prices,
)
from dr_pyomo.history.pool import Pool
from dr_pyomo.history.scan import SHAPES, SHORTEST, Effect, Penalties, Scan, profile
from dr_pyomo.history.steps import best_steps

MOST = 25  # lasting faults
_CLIP = 3.0


class Model(NamedTuple):
    effects: list[Effect]
    residuals: Floats  # with the gross errors still in them
    cleaned: Cleaned
    columns: Floats  # by effect, period and row, without what gross errors can stand for
    gram: Floats
    value: float


class Search:
    def __init__(self, pool: Pool, prior: Prior, floor: float) -> None:
        """An effect below `floor` times the sd of a single period's estimate is not named."""
        self.pool, self.penalties, self._floor = pool, Penalties(pool, prior), floor
        self._faults = np.flatnonzero(self.penalties.live)
        self._prices, self._noise = stated_prices(pool), np.ones(len(pool.faults))
        self.model = self._fit([])

    def run(self) -> None:
        """Large faults come first, since the noise cannot be measured until they are out."""
        if not len(self._faults):
            return
        while self._grow(self._large()):
            pass
        for _ in range(2 * MOST):
            self._measure_noise()
            for k in range(len(self.model.effects)):
                self._improve(k)
            self._prune()
            self._join()
            if not self._grow(chain(self._large(), self._small())) and not self._rechoose():
                break
        else:
            self._prune()
        self._separate()

    def swaps(self, k: int) -> tuple[Floats, Floats]:
        """Per fault, the saving and the size if it took the place of an effect, the other effects
        being fitted again."""
        model, shape = self.model, profile(self.pool, self.model.effects[k])
        rest = np.delete(np.arange(len(model.effects)), k)
        crossed = np.array([shape @ self.pool.scores(column) for column in model.columns])
        through = _solve(model.gram[np.ix_(rest, rest)], crossed[rest])
        whole = shape**2 @ model.cleaned.information
        information = whole - (crossed[rest] * through).sum(axis=0)
        own = (crossed[k] - model.gram[k, rest] @ through) * model.effects[k].size
        scores = shape @ model.cleaned.scores + own
        possible = self.penalties.live & (information > 1e-7 * whole)
        possible &= (scores > 0) | (np.arange(len(scores)) < len(self.pool.tags))
        sizes = ratio(scores, information * possible)
        return sizes * scores, sizes

    def scan_without(self, k: int, shape: Shape, faults: Ints) -> Scan:
        """A scan of what is left when one effect is taken back."""
        model = self.model
        scores = model.cleaned.scores + self.pool.scores(model.columns[k]) * model.effects[k].size
        return Scan(self.pool, shape, faults, scores, model.cleaned.information)

    def _column(self, effect: Effect) -> Floats:
        pool = self.pool
        return pool.designs[pool.groups, :, effect.fault] * profile(pool, effect)[:, None]

    def _fit(self, effects: list[Effect]) -> Model:
        """Sizes and gross errors in turn, from the sizes given."""
        errors = self.pool.errors
        whole = np.array([self._column(each) for each in effects]).reshape(-1, *errors.shape)
        sizes = np.array([effect.size for effect in effects])
        for left in range(8, -1, -1):
            residuals = errors - np.tensordot(sizes, whole, 1)
            cleaned = clean(self.pool, residuals, self._prices)
            columns = cleaned.project(whole)
            flat = columns.reshape(len(effects), errors.size)
            flat[(flat**2).sum(axis=1) < 1e-12 * (whole**2).sum(axis=(1, 2))] = 0  # rounding
            gram, pull = flat @ flat.T, flat @ cleaned.residuals.ravel()
            step = _solve(gram, pull)
            if step @ pull < 0.01 or not left:
                break
            sizes = sizes + step
        effects = [e._replace(size=size) for e, size in zip(effects, sizes, strict=True)]
        value = cleaned.costs.sum() + sum(self.penalties.of(e) * e.noise for e in effects)
        return Model(effects, residuals, cleaned, columns, gram, value)

    def _sound(self, model: Model, k: int) -> bool:
        """Whether an effect is of a possible size, holds in most of its periods, and does not rest
        on one or two of them."""
        effect = model.effects[k]
        whole = profile(self.pool, effect) ** 2 @ self.pool.information[:, effect.fault]
        if effect.size < 0 and effect.fault >= len(self.pool.tags):
            return False
        if effect.size**2 * whole <= self._floor**2 * (effect.stop - effect.start):
            return False
        part = effect.size * model.columns[k]
        savings = np.sort((part * (part + 2 * model.cleaned.residuals)).sum(axis=1))
        return bool(model.gram[k, k] > 0.7 * whole and savings[:-2].sum() > 0.35 * savings.sum())

    def _try(self, effects: list[Effect], k: int | None) -> bool:
        """Keep a set of effects if it is better and its `k`th is sound."""
        model = self._fit(effects)
        better = model.value < self.model.value - 0.05 and (k is None or self._sound(model, k))
        if better:
            self.model = model
        return better

    def _grow(self, proposals: Iterator[list[Effect]]) -> bool:
        old = self.model.effects
        grown = len(old) < MOST and any(self._try([*old, *new], -1) for new in proposals)
        if grown:
            self._improve(len(self.model.effects) - 1)
        return grown

    def _rechoose(self) -> bool:
        """Keep the times at which something changed, and choose the constant faults afresh."""
        model, count = self.model, len(self.pool.periods)
        if len(model.effects) < 2:
            return False
        starts = sorted({0, *(end for e in model.effects for end in (e.start, e.stop))} - {count})
        noise = float(np.median([effect.noise for effect in model.effects]))
        for shapes in ([Shape.CONSTANT], SHAPES):
            old = [effect for effect in model.effects if effect.shape in shapes]
            errors = model.cleaned.residuals + sum(e.size * self._column(e) for e in old)
            new = best_steps(self.pool, errors, starts, len(old) + 1, self.penalties, noise)
            rest = [effect for effect in model.effects if effect not in old]
            if {e[:4] for e in new} != {e[:4] for e in old}:
                effects = [e._replace(noise=self._noise[e.fault]) for e in rest + new]
                if self._try(effects, None):
                    return True
            if not rest:
                break
        return False

    def _small(self) -> Iterator[list[Effect]]:
        cleaned = self.model.cleaned
        found = []
        for shape in SHAPES:
            scan = Scan(self.pool, shape, self._faults, cleaned.scores, cleaned.information)
            found += scan.best(self.penalties, self._noise, 2)
        for net, effect in sorted(found, reverse=True)[:3]:
            if net > -0.4 * self.penalties.of(effect):  # fitting the others again may save more
                yield [effect]

    def _large(self) -> Iterator[list[Effect]]:
        """Faults so large that each of their periods takes them for a gross error of its own."""
        pool, ranked = self.pool, []
        _, scores, information, *_ = leaving_free(pool, self.model.residuals, self._prices == 0)
        tests = standardised(scores, information)
        gross = _CLIP * np.sign(tests) * (tests**2 > 0.7 * self._prices)
        scan = Scan(pool, Shape.CONSTANT, self._faults, gross, np.sign(information))
        for net, effect in scan.best(self.penalties, self._noise, len(pool.faults), 0):
            seen = np.flatnonzero(profile(pool, effect) * information[:, effect.fault])
            if net > 0 and abs(effect.size) > _CLIP / 2 and len(seen) >= SHORTEST:
                strength = np.median(tests[seen, effect.fault]) ** 2 * len(seen)
                ranked.append((strength - self.penalties.of(effect), effect, seen))
        for _, effect, seen in sorted(ranked, key=lambda entry: -entry[0])[:3]:
            sizes = ratio(scores[:, effect.fault], information[:, effect.fault])
            yield _by_medians(pool, effect, seen, sizes[seen])
            for part in np.array_split(seen, 3) if len(seen) >= 3 * SHORTEST else ():
                # Its size may have changed on the way.
                third = effect._replace(start=int(part[0]), stop=int(part[-1]) + 1)
                yield _by_medians(pool, third, part, sizes[part])

    def _improve(self, k: int) -> None:
        """Try an effect at other ends, in another shape, and on another fault."""
        for change in (self._best_ends, self._best_fault, self._best_shape):
            effects = self.model.effects
            if (new := change(k))[:4] != effects[k][:4]:
                self._try([*effects[:k], new, *effects[k + 1 :]], k)

    def _best_ends(self, k: int) -> Effect:
        """By each period's cost with and without the effect, gross errors chosen afresh."""
        effect, count = self.model.effects[k], len(self.pool.periods)
        first = effect.start if effect.shape == Shape.DRIFT else 0
        without = self.model.residuals + effect.size * self._column(effect)
        within = without - effect.size * self._column(effect._replace(start=first, stop=count))
        off, on = (clean(self.pool, each, self._prices).costs for each in (without, within))
        sums, fault = np.append(0, np.cumsum(off - on)) / effect.noise, np.array([effect.fault])
        start, stop = effect.start, effect.stop
        if effect.shape != Shape.DRIFT:
            starts = np.arange(stop - SHORTEST + 1)
            costs = self.penalties.table(fault, effect.shape, starts, stop)[:, 0]
            start = int(np.argmin(sums[starts] + costs))
        stops = np.arange(start + SHORTEST, count + 1)
        costs = self.penalties.table(fault, effect.shape, start, stops)[:, 0]
        return effect._replace(start=start, stop=int(stops[np.argmax(sums[stops] - costs)]))

    def _best_fault(self, k: int) -> Effect:
        effect, (savings, sizes) = self.model.effects[k], self.swaps(k)
        faults = self._faults
        if effect.shape == Shape.PROPORTIONAL:
            faults = np.array([effect.fault])
        net = savings[faults] / effect.noise - self.penalties.table(faults, *effect[1:4])
        best = int(faults[net.argmax()])
        return effect._replace(fault=best, size=sizes[best])

    def _best_shape(self, k: int) -> Effect:
        effect, (savings, _) = self.model.effects[k], self.swaps(k)
        close = np.union1d(np.argsort(-savings)[:12], [effect.fault])
        close, noise = np.intersect1d(close, self._faults), np.full(len(savings), effect.noise)
        scans = (self.scan_without(k, shape, close) for shape in SHAPES)
        return max(pair for scan in scans for pair in scan.best(self.penalties, noise, 2))[1]

    def _measure_noise(self) -> None:
        self._prices = observed_prices(self.pool, self.model.residuals)
        self._noise = inflation(clean(self.pool, self.model.residuals, self._prices))
        self.model = self._fit([e._replace(noise=self._noise[e.fault]) for e in self.model.effects])

    def _prune(self) -> None:
        for k in reversed(range(len(self.model.effects))):
            model, effect = self.model, self.model.effects[k]
            rest = np.delete(np.arange(len(model.effects)), k)
            shift = _solve(model.gram[np.ix_(rest, rest)], model.gram[rest, k]) * effect.size
            others = [
                model.effects[j]._replace(size=model.effects[j].size + more)
                for j, more in zip(rest, shift, strict=True)
            ]
            saving = effect.size * (effect.size * model.gram[k, k] - shift @ model.gram[rest, k])
            if not self._sound(model, k):
                self.model = self._fit([model.effects[j] for j in rest])
            elif saving < 2 * self.penalties.of(effect) * effect.noise:
                self._try(others, None)

    def _join(self) -> None:
        """Try one effect for two of the same kind that follow each other."""
        ordered = sorted(self.model.effects)
        for k, (one, other) in enumerate(pairwise(ordered)):
            if one[:2] == other[:2] and one.stop <= other.start:
                joined = one._replace(stop=other.stop)
                if self._try([*ordered[:k], joined, *ordered[k + 2 :]], k):
                    return self._join()
        return None

    def _separate(self) -> None:
        """Steps that overlap on one fault become stretches that do not, each with its own size."""
        effects = []
        for key in dict.fromkeys(effect[:2] for effect in self.model.effects):
            own = [effect for effect in self.model.effects if effect[:2] == key]
            if key[1] == Shape.DRIFT:
                effects += own
                continue
            for start, stop in pairwise(sorted({end for e in own for end in (e.start, e.stop)})):
                if over := [e for e in own if e.start <= start and stop <= e.stop]:
                    size = sum(e.size for e in over)
                    effects.append(over[0]._replace(start=start, stop=stop, size=size))
        if [e[:4] for e in effects] != [e[:4] for e in self.model.effects]:
            self.model = self._fit([e for e in effects if e.stop - e.start >= SHORTEST])
            self._prune()
            self._join()


def _solve(gram: Floats, right: Floats) -> Floats:
    """Scaled to a unit diagonal, since sizes are in any units."""
    scale = ratio(np.ones(len(gram)), np.sqrt(np.diag(gram)))
    solution = np.linalg.lstsq(gram * np.outer(scale, scale), (right.T * scale).T, 1e-10)[0]
    return (solution.T * scale).T


def _by_medians(pool: Pool, effect: Effect, seen: Ints, sizes: Floats) -> list[Effect]:
    """The shape and size that fit most of the single periods' estimates."""
    options = [[effect._replace(size=np.median(sizes))]]
    if effect.fault < len(pool.tags) and (values := pool.values[seen, effect.fault]).all():
        options.append([effect._replace(shape=Shape.PROPORTIONAL, size=np.median(sizes / values))])
    clock, half = pool.clock[seen], len(seen) // 2
    if rate := np.median((sizes[-half:] - sizes[:half]) / (clock[-half:] - clock[:half])):
        origin = np.median(clock - sizes / rate)
        drift = effect._replace(shape=Shape.DRIFT, size=rate)
        offset = effect._replace(size=np.median(sizes - rate * profile(pool, drift)[seen]))
        start = min(int(np.searchsorted(pool.clock, origin)), effect.start)
        options += [[drift._replace(start=start)], [drift, offset]]

    def misfit(option: list[Effect]) -> float:
        fitted = sum(each.size * profile(pool, each)[seen] for each in option)
        plain = option[0].shape == Shape.CONSTANT
        return np.quantile(np.abs(sizes - fitted), 0.6) * (1 if plain else 1.2 ** len(option))

    return min(options, key=misfit)
