"""Nominal values, which stand in for the readings that a meter does not have."""

from dataclasses import replace

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings


def with_nominals(plant: Contents, readings: Readings) -> Readings:
    """The readings, under the plant's own tags and units, with each nominal value filled in."""
    nominal = {
        tag: meter.nominal for tag, meter in plant.meters.items() if meter.nominal is not None
    }
    if not nominal:
        return readings
    tags = tuple(dict.fromkeys([*readings.tags, *nominal]))

    def widened(table: Floats) -> Floats:
        return np.pad(table, ((0, 0), (0, len(tags) - table.shape[1])), constant_values=np.nan)

    values = widened(readings.values)
    return replace(
        readings,
        tags=tags,
        values=np.where(np.isnan(values), [nominal.get(tag, np.nan) for tag in tags], values),
        sigmas=None if readings.sigmas is None else widened(readings.sigmas),
        percents=None if readings.percents is None else widened(readings.percents),
    )
