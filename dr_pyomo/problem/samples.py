"""A stream's assays come from one sample, which may be bad or bear another stream's label."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from dr_pyomo.faults import Fault, Kind, sample_faults
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

Sample = dict[int, str]  # by meter, the component that it assays


def samples_of(problem: Problem, period: Period) -> dict[str, Sample]:
    """By stream. Exact values are not assays."""
    plant, samples = problem.plant, defaultdict[str, Sample](dict)
    for meter in period.adjustable.tolist() if plant.components else ():
        stream, _, component = problem.names[period.variables[meter]].rpartition(".")
        if stream in plant.streams and component in plant.components:
            samples[stream][meter] = component
    return dict(samples)


def with_samples(problem: Problem, period: Period, faults: Iterable[Fault]) -> Period:
    """The period without the assays of bad samples, and with those of swapped ones changed back.

    An assay that only one of two swapped samples has is left out.
    """
    if not (faults := sample_faults(faults)):
        return period
    samples, gone = samples_of(problem, period), []
    readings, sigmas = period.readings.copy(), period.sigmas.copy()
    for fault in faults:
        own = [samples.get(stream, {}) for stream in fault.where]
        left = {meter for sample in own for meter in sample}
        if fault.kind is Kind.SWAP:
            first, second = ({part: meter for meter, part in each.items()} for each in own)
            for a, b in ((first[part], second[part]) for part in first if part in second):
                readings[[a, b]], sigmas[[a, b]] = readings[[b, a]], sigmas[[b, a]]
                left -= {a, b}
        gone += [period.tags[meter] for meter in left]
    return replace(period, readings=readings, sigmas=sigmas).without(gone)
