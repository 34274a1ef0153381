"""Whether the intervals cover, and the probabilities come true, on sites with real troubles."""

from collections import Counter
from itertools import product

import numpy as np

import dr_pyomo as dr
from benchmarks.harness import Table
from benchmarks.sites import Site, score
from benchmarks.troubles import NETWORKS, ROWS, disguised, probabilities, troubled_site
from dr_pyomo.parallel import map_in_order

STREAMS = 150
BANDS = (0.0, 0.3, 0.5, 0.7, 0.9, 0.99)  # the lower ends of the ranges of stated probability
_SHARP = {"named": 0.9, "sure": 0.4, "false": 0.5, "width": 1.1}
TARGETS = {
    "Textbook": _SHARP,
    "Sigmas half the true ones": _SHARP,
    "Moderate biases": {"named": 0.3},
    "Movements": {"named": 0.55},
}


def run(quick: bool) -> list[Table]:
    plants = 4 if quick else 100
    outcomes = {
        row: list(map_in_order(_trial, row, range(plants), total=plants))
        for row in product(NETWORKS, ROWS)
    }
    every = [each for row in outcomes.values() for each in row]
    return [_coverage(outcomes, plants), _calibration(every), _invariance(plants // 4)]


def _trial(row: tuple[str, str], seed: int) -> tuple[Counter, list[float]]:
    site, sigmas = troubled_site(ROWS[row[1]], STREAMS, seed, row[0])
    return tally(site, sigmas, dr.reconcile(site.plant, site.readings))


def tally(site: Site, sigmas: dict[str, float], result: dr.Result) -> tuple[Counter, list[float]]:
    """Counts that can be summed over plants, and each measured value's width over its reading's."""
    table = result.variables.loc[list(site.truth)].assign(truth=list(site.truth.values()))
    table = table[table["value"].notna()]
    inside = (table["low_95"] <= table["truth"]) & (table["truth"] <= table["high_95"])
    read, own = table.loc[list(sigmas)], np.array(list(sigmas.values()))
    readings = np.array([site.readings[tag] for tag in sigmas])
    counts = Counter(score(site, result)._asdict())
    counts.update(
        values=len(table),
        inside=int(inside.sum()),
        ambiguous=int(table["ambiguous"].sum()),
        inside_ambiguous=int(inside[table["ambiguous"]].sum()),
        meters=len(own),
        error=float((((read["expected"] - read["truth"]) / own) ** 2).sum()),
        raw_error=float((((readings - read["truth"]) / own) ** 2).sum()),
    )
    for finding in result.findings.itertuples():
        band = int(np.searchsorted(BANDS, finding.probability, side="right")) - 1
        right = (finding.kind, tuple(finding.where)) in site.faults
        counts.update({("count", band): 1, ("stated", band): finding.probability})
        counts.update({("right", band): right, "sure": right and finding.probability >= 0.9})
        counts.update(first=right)
    return counts, ((read["high_95"] - read["low_95"]) / (2 * 1.96 * own)).tolist()


def row_of(title: str, outcomes: list[tuple[Counter, list[float]]]) -> list[str]:
    total = sum((counts for counts, _ in outcomes), Counter())
    covered = total["inside"] / total["values"]
    doubtful = total["inside_ambiguous"] / max(total["ambiguous"], 1)
    error, raw = (np.sqrt(total[key] / total["meters"]) for key in ("error", "raw_error"))
    width = np.nanmedian([each for _, widths in outcomes for each in widths])
    named, first, sure = (total[key] / total["planted"] for key in ("named", "first", "sure"))
    false, explanations = total["false"] / len(outcomes), total["explanations"] / total["findings"]
    target = TARGETS.get(title, {})
    met = covered >= 0.92 and doubtful >= 0.88 and error <= raw and explanations <= 5
    met = met and named >= target.get("named", 0) and sure >= target.get("sure", 0)
    met = met and false <= target.get("false", np.inf) and width <= target.get("width", np.inf)
    return [
        title,
        f"{covered:.1%} ({doubtful:.1%})",
        f"{error:.1f} ({raw:.1f})",
        f"{width:.2f}",
        f"{named:.0%} ({first:.0%})",
        f"{sure:.0%}",
        f"{false:.2f}",
        f"{explanations:.1f}",
        "met" if met else "MISSED",
    ]


def _coverage(outcomes: dict[tuple[str, str], list], plants: int) -> Table:
    method = (
        f"`likelihood` on {plants} synthetic plants of {STREAMS} streams a row. *Wide* networks "
        "have tanks, and flows over four decades; *layered* ones have flows more alike. In each, "
        "2% of the "
        "meters are biased by 8 to 20 detection sds, except that *moderate* has 10% biased by 3 to "
        "6. *Student* errors have 3 degrees of freedom. *Movements* adds three between any nodes, "
        "often with one end lost in the noise. *Some of each* has sigmas 1.3 times too small and "
        "scattered by a factor of 1.5, 5 degrees of freedom, 4% of moderate biases, a movement, a "
        "leak and 15% unmeasured. *Covered* is the share of 95% intervals that hold the truth, and "
        "in brackets that among ambiguous values. *Error* is the root mean square error of "
        "`expected` in true sigmas, and in brackets that of the readings. *Width* is the median "
        "interval over a reading's true one. *Named* counts alternatives, and in brackets first "
        "choices only. *Sure* is the share of faults that are findings at 0.9 or more. The targets "
        "are 92% (88%) covered, no more error than the readings, and 5 explanations to a finding; "
        "in the first two rows a width of 1.1, 90% named, 40% sure and 0.5 false; and 30% and 55% "
        "named for moderate biases and movements."
    )
    header = ("Network", "Troubles", "Covered", "Error", "Width", "Named", "Sure", "False a plant")
    rows = [[network, *row_of(title, row)] for (network, title), row in outcomes.items()]
    return Table("Intervals on troubled sites", method, rows, (*header, "Explanations", "Outcome"))


def _calibration(outcomes: list[tuple[Counter, list[float]]]) -> Table:
    total = sum((counts for counts, _ in outcomes), Counter())

    def row(name: str, bands: range) -> list[str]:
        count, stated, right = (
            sum(total[key, band] for band in bands) for key in ("count", "stated", "right")
        )
        return [name, f"{count:,}", *(f"{part / max(count, 1):.1%}" for part in (stated, right))]

    ends = [*BANDS, 1.0]
    rows = [
        [*row(f"{ends[k]:g} to {ends[k + 1]:g}", range(k, k + 1)), ""] for k in range(len(BANDS))
    ]
    sure = row("0.9 or more", range(BANDS.index(0.9), len(BANDS)))
    rows.append([*sure, f"90%: {'met' if float(sure[-1][:-1]) >= 90 else 'MISSED'}"])
    method = (
        "The findings of all those plants, by their stated probability. A finding is right only if "
        "that very fault was planted: an outlier from a heavy tail or a poor sigma is wrong."
    )
    header = ("Probability", "Findings", "Stated, mean", "Right", "Target")
    return Table("Stated and observed probabilities", method, rows, header)


def _invariance(plants: int) -> Table:
    rows = []
    for title in ROWS:
        moves = np.array(list(map_in_order(_moved, title, range(plants), total=plants)))
        beyond = int((moves > 0.05).sum())
        rows.append([title, f"{np.median(moves):.3f}", f"{moves.max():.3f}", beyond])
        rows[-1].append("MISSED" if beyond else "met")
    method = (
        f"{plants} of those plants a row, from both networks, are reconciled again with nodes, "
        "streams and readings shuffled and renamed, and in a unit 1,000 times smaller. The figure "
        "is the most that the probability of any finding or alternative moves in a plant; one that "
        "is listed only once counts as 0 in the other. The target is 0.05."
    )
    header = ("Troubles", "Median", "Largest", "Plants beyond 0.05", "Outcome")
    return Table("Order, names and units", method, rows, header)


def _moved(title: str, seed: int) -> float:
    site, _ = troubled_site(ROWS[title], STREAMS, seed, list(NETWORKS)[seed % 2])
    plant, readings, rename = disguised(site, seed)
    own = probabilities(dr.reconcile(site.plant, site.readings), rename)
    theirs = probabilities(dr.reconcile(plant, readings))
    return max((abs(own.get(key, 0) - theirs.get(key, 0)) for key in own | theirs), default=0.0)
