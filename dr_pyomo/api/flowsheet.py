"""`Flowsheet` and `load`."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import TYPE_CHECKING

from dr_pyomo.files.frames import to_frame
from dr_pyomo.plant.builder import FlowsheetBuilder, contents_of, holding

if TYPE_CHECKING:
    import pandas as pd

Path = str | PathLike[str]
Codes = str | float | Sequence[str | float]


class Flowsheet(FlowsheetBuilder):
    """Nodes joined by streams, the meters on them, and any further equations.

    `unit` is that of the flows, `temperature_unit` that of the temperatures, and `time_unit`
    that of `der(x)` in a dynamic plant. Steam needs a `pressure_unit` too. `atmosphere`, in that
    unit, is what a gauge pressure leaves out, by default 1.01325 bar.
    `method` and `options` are used unless a call names others.
    `components` gives each stream `S` a mass fraction `S.name` of each; they sum to one only if
    `components_complete`. With `molar_masses`, reactions are written in moles, and otherwise in
    mass. Enthalpies and heats of reaction count from `reference_temperature`.
    `readings` says how its files are read, with the keywords of `load`.
    An `add_*` call with a bad argument raises InputError and leaves the plant as it was.
    """

    def save(self, path: Path) -> None:
        """Write a plant file; a path without an ending is a folder that gets `plant.yaml`."""
        from dr_pyomo.files.plants import write_plant

        write_plant(contents_of(self), path)

    def _repr_html_(self) -> str:
        from dr_pyomo.report.jupyter import plant_html

        return plant_html(contents_of(self))


def load(
    case: Path,
    readings: Path | None = None,
    *,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    good: Codes | None = None,
    missing: Codes | None = None,
    blank: str | Mapping[str, str] | None = None,
    below_detection: str | None = None,
    detection_limits: Mapping[str, float] | None = None,
    coverage: float | str | None = None,
    counters: Sequence[str] | Mapping[str, float | None] | None = None,
    sums: Sequence[str] | None = None,
    timezone: str | None = None,
    average: str | timedelta | None = None,
) -> tuple[Flowsheet, "pd.DataFrame | None"]:
    """Read a case: a folder with `plant.yaml` and `readings.csv`, or a plant file.

    `readings` names another file of readings. They come back as a DataFrame, or None if the case
    has none. The other arguments say what the file does not. Each takes the place of the same key
    in the plant's `readings` section.
    """
    from dr_pyomo.files.loading import read_case

    plant, table = read_case(
        case,
        readings,
        decimal=decimal,
        dates=dates,
        encoding=encoding,
        sheet=sheet,
        columns=columns,
        good=good,
        missing=missing,
        blank=blank,
        below_detection=below_detection,
        detection_limits=detection_limits,
        coverage=coverage,
        counters=counters,
        sums=sums,
        timezone=timezone,
        average=average,
    )
    return holding(Flowsheet, plant), None if table is None else to_frame(table)
