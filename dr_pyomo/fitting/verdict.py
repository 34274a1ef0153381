"""Weighing every explanation of a period's readings. All methods that name faults share this."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.faults import Prior, column_faults, sample_faults
from dr_pyomo.fitting.active_bounds import evidence_for
from dr_pyomo.fitting.choice import Chooser, Faults, Trial
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.roots import other_roots
from dr_pyomo.fitting.samples import best_trials
from dr_pyomo.fitting.true_fits import TrueFits, room_for_fits
from dr_pyomo.number_format import format_number
from dr_pyomo.posterior.cluster import Cluster, weigh_clusters
from dr_pyomo.posterior.noise import Noise, scatter_note, weigh_noise
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.samples import with_samples

_RIVAL = 0.002  # the least probability of a rival that is kept


class Verdict(NamedTuple):
    """The posterior of one period.

    `chosen` is the most probable explanation, and `clusters` hold the other sets of faults, given
    the faults of the `leader` outside each. `rivals` are whole fits that no linearisation leads to,
    with their probabilities: other faults of samples, and other roots.
    """

    fitter: Fitter
    period: Period
    chosen: Trial
    noise: Noise
    leader: Tableau
    clusters: list[Cluster]
    rivals: list[tuple[float, Trial]]
    least_cost: float  # of any set that the search found, as χ² plus penalties at the stated sigmas

    @property
    def unrivalled(self) -> float:
        """The probability that no rival is true."""
        return 1 - sum(weight for weight, _ in self.rivals)


def weigh(
    fitter: Fitter, prior: Prior, period: Period, offered: tuple[Faults, Floats] | None = None
) -> Verdict:
    """`offered` holds the faults that some other method names, and its values. Their probabilities
    can then be read from the verdict. Raises NotSolvedError if nothing fits."""
    (best, *others), leader = _search(Chooser(fitter, prior), period, offered)
    least_cost = best.cost
    # The tableau's own χ² has lost its digits if some fault is huge.
    left = min(leader.chi2, best.fit.chi2) if leader.evidence.chi2 < 1e12 else best.fit.chi2
    noise = weigh_noise(leader, left, prior.trust_sigmas)
    if noise.scale > 1:
        (best, *others), leader = _search(Chooser(fitter, prior, noise.scale), period, offered)
    evidence = leader.evidence
    assert isinstance(evidence, PeriodEvidence)
    named = evidence.known_columns(offered[0]) if offered else []
    clusters = weigh_clusters(leader, noise, named)
    clusters = TrueFits(fitter, period, best, leader).checked(clusters)
    chosen, clusters = _chosen(fitter, period, best, clusters)
    with suppress(NotSolvedError):
        others += other_roots(fitter, period, chosen)
    chi2, costs = np.array([(each.fit.chi2, each.net_cost) for each in (best, *others)]).T
    costs = chi2 / noise.variance + (costs - chi2) / noise.scale**2
    weights = np.exp(-(costs - costs.min()) / 2)
    # The chosen set stands for a whole cluster, which a rival that does without it must outweigh.
    for cluster in clusters if others else ():
        own = [set(cluster.faults(row)) for row in (cluster.leading, cluster.choice)]
        kept = np.array([any(each <= set(other.faults) for each in own) for other in others])
        weights[1:][~kept] *= cluster.weights[cluster.leading]
    weights += 1e-300
    shares = zip((weights / weights.sum())[1:].tolist(), others, strict=True)
    rivals = [(share, other) for share, other in shares if share > _RIVAL]
    return Verdict(fitter, period, chosen, noise, leader, clusters, rivals, least_cost)


def verdict_notes(verdict: Verdict) -> Iterator[str]:
    if (noise := verdict.noise).factor > 1:
        yield scatter_note(noise.factor, noise.scatter)
    problem, chosen = verdict.fitter.problem, verdict.chosen
    for _, other in verdict.rivals:
        if other.faults == chosen.faults:
            ours, theirs = chosen.fit.x[: problem.shown], other.fit.x[: problem.shown]
            apart = np.abs(theirs - ours) / (np.abs(theirs) + np.abs(ours) + 1e-300)
            furthest = [k for k in np.argsort(-apart)[:3].tolist() if apart[k] > 0.5 * apart.max()]
            values = [f"{problem.names[k]} is {format_number(theirs[k], 4)}" for k in furthest]
            yield (
                f"The equations have another solution that fits, in which {listing(values)}. "
                "Give bounds to rule one out."
            )


def _search(
    chooser: Chooser, period: Period, offered: tuple[Faults, Floats] | None
) -> tuple[list[Trial], Tableau]:
    fitter, prior, scale = chooser.fitter, chooser.prior, chooser.scale
    trials = best_trials(chooser, period, offered)
    best, faults = trials[0], column_faults(trials[0].faults)
    if best.bounded:
        evidence = fitter.evidence(best.bounded, prior, best.fit.x, scale)
    else:
        read = with_samples(fitter.problem, period, best.faults)
        evidence = evidence_for(fitter, read, prior, faults, best.fit.x, scale)
    evidence = evidence.untied
    if fitter.problem.nonlinear and faults and room_for_fits(fitter):
        evidence = evidence.unbounded()  # a linearisation can be far out about a fault's size
    columns, ranking = evidence.columns(faults), best.ranking
    same = ranking.evidence is evidence and ranking.sizes.keys() == set(columns)
    leader = ranking.tableau if same else Tableau(evidence, columns)
    return trials, leader


def _chosen(
    fitter: Fitter, period: Period, best: Trial, clusters: list[Cluster]
) -> tuple[Trial, list[Cluster]]:
    """The fit with each cluster's most probable set. If those cannot all be true together, the
    clusters keep to the leader's."""
    changed = [cluster for cluster in clusters if cluster.choice != cluster.leading]
    if not changed:
        return best, clusters
    evidence = changed[0].candidates.evidence
    gone = {column for cluster in changed for column in cluster.sets[cluster.leading]}
    own = column_faults(best.faults)
    pairs = zip(evidence.columns(own), own, strict=True)
    faults = {column: fault for column, fault in pairs if column not in gone}
    count, rise = len(faults), 0.0
    for cluster in changed:
        faults.update(
            zip(cluster.sizes(cluster.choice), cluster.faults(cluster.choice), strict=True)
        )
        count += len(cluster.sets[cluster.choice])
        rise += cluster.chi2[cluster.choice] - cluster.chi2[cluster.leading]
    whole = (*sample_faults(best.faults), *(faults[c] for c in sorted(faults, key=evidence.parts)))
    with suppress(NotSolvedError):
        start = best.fit.x[: len(fitter.problem.names)]
        fit = fitter.fit(period, whole, start)
        if fit.chi2 > best.fit.chi2 + rise + best.per_check and fitter.problem.nonlinear:
            fit = fitter.fit(period, whole)
        if len(faults) == count and fit.chi2 < best.fit.chi2 + rise + best.per_check * len(changed):
            cost = best.cost + fit.chi2 - best.fit.chi2  # as other roots are weighed against it
            return best._replace(faults=whole, fit=fit, cost=cost), clusters
    return best, [cluster.led() for cluster in clusters]
