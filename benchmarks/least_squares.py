"""Weighted least squares on large synthetic plants, against a bare sparse solve."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import dr_pyomo as dr
from benchmarks.harness import Table, best_of, figure, in_fresh_process
from dr_pyomo.study.synthetic import Synthetic, healthy_readings, synthetic_plant

SEED = 1


def run(quick: bool) -> list[Table]:
    streams, repeats = (10_000, 2) if quick else (100_000, 3)
    return [_table(streams, repeats, unmeasured) for unmeasured in (0.0, 0.2)]


def _table(streams: int, repeats: int, unmeasured: float) -> Table:
    bare = _bare_time(*_case(streams, 0.0), 2 * repeats)
    synthetic, readings = _case(streams, unmeasured)
    plant = synthetic.plant
    first = best_of(repeats, lambda fresh: _reconcile(fresh, readings), plant.copy)
    again = best_of(repeats + 1, lambda: _reconcile(plant, readings))
    large, peak = _from_files(synthetic, readings, repeats)
    small, _ = _from_files(*_case(streams // 10, unmeasured), repeats)
    rows = [
        figure("Bare factor and solve", bare, "s"),
        figure("`dr.reconcile` on a new plant", first, "s"),
        figure("The same, over the bare solve", first / bare, "times", at_most=25),
        figure("`dr.reconcile` on that plant again", again, "s"),
        figure(f"From files, {streams // 10:,} streams", small, "s"),
        figure(f"From files, {streams:,} streams", large, "s"),
        figure("Cost of ten times the streams", large / small, "times", at_most=15),
        figure("Peak memory from files, whole process", peak, "MB", at_most=1500),
    ]
    method = (
        f"`wls` with every sd, class and test on a synthetic plant (seed {SEED}), best of "
        f"{repeats}. The bare solve is SciPy's `splu` and one solve of A Σ Aᵀ, already "
        "assembled, for the same balances with every stream measured. From files is `dr.load` "
        "and `dr.reconcile` in a process of their own."
    )
    return Table(f"Least squares: {streams:,} streams, {unmeasured:.0%} unmeasured", method, rows)


def _case(streams: int, unmeasured: float) -> tuple[Synthetic, dict[str, float]]:
    synthetic = synthetic_plant(streams, seed=SEED, unmeasured=unmeasured)
    return synthetic, healthy_readings(synthetic, np.random.default_rng(SEED))


def _reconcile(plant: dr.Flowsheet, readings: object) -> object:
    """The tables of a result. Asking for them raises if the solve failed."""
    result = dr.reconcile(plant, readings, method="wls")
    return result.variables, result.meters


def _bare_time(synthetic: Synthetic, readings: dict[str, float], repeats: int) -> float:
    plant = synthetic.plant
    row = {node: index for index, node in enumerate(plant.nodes)}
    entries = []
    for column, tag in enumerate(readings):
        stream = plant.streams.get(tag)
        ends = (stream.source, stream.target) if stream else (tag.removesuffix(".change"), None)
        entries += [
            (sign, row[end], column) for sign, end in zip((-1.0, 1.0), ends, strict=True) if end
        ]
    signs, rows, columns = zip(*entries, strict=True)
    balances = sparse.csr_array((signs, (rows, columns)))
    variances = np.square(list(synthetic.sigmas().values()))
    normal = (balances @ sparse.diags_array(variances) @ balances.T).tocsc()
    imbalance = balances @ np.array(list(readings.values()))
    return best_of(repeats, lambda: splu(normal).solve(imbalance))


def _from_files(
    synthetic: Synthetic, readings: dict[str, float], repeats: int
) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        synthetic.plant.save(Path(folder, "plant.yaml"))
        lines = "".join(f"{tag},{value!r}\n" for tag, value in readings.items())
        Path(folder, "readings.csv").write_text(f"tag,value\n{lines}", encoding="utf-8")
        return in_fresh_process(_time_folder, folder, repeats)


def _time_folder(folder: str, repeats: int) -> float:
    return best_of(repeats, lambda: _reconcile(*dr.load(folder)))
