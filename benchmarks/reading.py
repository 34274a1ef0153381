"""Reading files: a year of minutes against pandas, and a large plant against its solve."""

import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import dr_pyomo as dr
from benchmarks.harness import Table, best_of, figure, in_fresh_process
from dr_pyomo.study.synthetic import healthy_readings, synthetic_plant

TAGS, SEED = 20, 1
BAD_SHARE = 1e-4
# The layout, how the times are written, the delimiter and decimal mark, and whether any is bad.
FILES = {
    "Wide": (False, "%Y-%m-%d %H:%M:%S", ",.", False),
    "Wide, day first with decimal commas and status words": (False, "%d.%m.%Y %H:%M", ";,", True),
    "Long": (True, "%Y-%m-%d %H:%M:%S", ",.", False),
}


def run(quick: bool) -> list[Table]:
    repeats = 1 if quick else 3
    return [
        _history(30 if quick else 365, repeats),
        _plant(10_000 if quick else 100_000, 2 * repeats),
    ]


def _history(days: int, repeats: int) -> Table:
    rows = []
    for name, form in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            means, _ = in_fresh_process(_write_history, folder, days, *form)
            size = Path(folder, "readings.csv").stat().st_size / 1e6
            bare, _ = in_fresh_process(_time_pandas, folder, form[2], repeats)
            ours, peak = in_fresh_process(_time_averages, folder, means, repeats)
        rows += [
            figure(f"{name} ({size:.0f} MB): `pandas.read_csv`", bare, "s"),
            figure("`dr.load`, with averaging", ours, "s"),
            figure("The same, over pandas", ours / bare, "times", at_most=5),
            figure("Peak memory, whole process", peak, "MB", at_most=2000),
        ]
    method = (
        f"{days} days of minutes for {TAGS} tags, read and averaged to hours, best of {repeats}, "
        "each in a process of its own. pandas is told the delimiter and the decimal mark, and "
        "leaves the times as text. Where there are status words, one value in "
        f"{1 / BAD_SHARE:,.0f} is `Bad Input`. The means are checked against pandas' own. "
        f"pandas is {pd.__version__}, {'with' if find_spec('pyarrow') else 'without'} pyarrow, "
        "which makes it much faster on text."
    )
    return Table("Reading a history", method, rows)


def _write_history(
    folder: str, days: int, long: bool, stamp: str, marks: str, bad: bool
) -> np.ndarray:
    """Writes the case, and gives the hourly means."""
    plant, tags = dr.Flowsheet(unit="t/h"), [f"FI{101 + k}" for k in range(TAGS)]
    plant.add_unit("header")
    for k, tag in enumerate(tags):
        plant.add_stream(tag, *(("header", None) if k % 2 else (None, "header")), sigma="1%")
    plant.save(folder)
    random = np.random.default_rng(SEED)
    index = pd.date_range("2025-01-01", periods=1440 * days, freq="min")
    frame = pd.DataFrame(random.normal(100, 5, (len(index), TAGS)).round(3), index, tags)
    frame = frame.mask(random.random(frame.shape) < BAD_SHARE * bad)
    means = frame.resample("h").mean().to_numpy()
    frame.index = pd.Index(index.strftime(stamp), name="time")
    if long:
        frame = frame.melt(var_name="tag", ignore_index=False)
    frame.to_csv(Path(folder, "readings.csv"), sep=marks[0], decimal=marks[1], na_rep="Bad Input")
    return means


def _time_pandas(folder: str, marks: str, repeats: int) -> float:
    warnings.simplefilter("ignore", pd.errors.DtypeWarning)
    path = Path(folder, "readings.csv")
    return best_of(repeats, lambda: pd.read_csv(path, sep=marks[0], decimal=marks[1]))


def _time_averages(folder: str, means: np.ndarray, repeats: int) -> float:
    warnings.simplefilter("ignore", dr.DataWarning)
    tables = []
    seconds = best_of(repeats, lambda: tables.append(dr.load(folder, average="1h")[1]))
    np.testing.assert_allclose(tables[-1], means, rtol=1e-12)
    return seconds


def _plant(streams: int, repeats: int) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        (solve, files), _ = in_fresh_process(_time_plant, folder, streams, repeats)
    rows = [
        figure("`dr.reconcile` on a new plant in memory", solve, "s"),
        figure("`dr.load` and `dr.reconcile`", files, "s"),
        figure("The same, over the solve", files / solve, "times", at_most=4),
    ]
    method = (
        f"`wls` with its tables on a synthetic plant (seed {SEED}) with every stream measured, "
        f"from `plant.yaml` as `save` writes it and `readings.csv`, in turn, best of {repeats}."
    )
    return Table(f"Reading a plant of {streams:,} streams", method, rows)


def _time_plant(folder: str, streams: int, repeats: int) -> tuple[float, float]:
    synthetic = synthetic_plant(streams, seed=SEED)
    readings = healthy_readings(synthetic, np.random.default_rng(SEED))
    synthetic.plant.save(Path(folder, "plant.yaml"))
    lines = "".join(f"{tag},{value!r}\n" for tag, value in readings.items())
    Path(folder, "readings.csv").write_text(f"tag,value\n{lines}", encoding="utf-8")
    rounds = [
        (
            best_of(1, lambda plant: _reconcile(plant, readings), synthetic.plant.copy),
            best_of(1, lambda: _reconcile(*dr.load(folder))),
        )
        for _ in range(repeats)
    ]
    return min(solve for solve, _ in rounds), min(files for _, files in rounds)


def _reconcile(plant: dr.Flowsheet, readings: object) -> object:
    result = dr.reconcile(plant, readings, method="wls")
    return result.variables, result.meters
