"""The Monte Carlo trials of Luan et al. and of Zhan, Miao and Wang, on the recycle case."""

import math

import dr_pyomo as dr
from benchmarks.harness import Table
from dr_pyomo.files.cases import example_folder

ESTIMATORS = ["fair", "cauchy", "welsch", "xie", "luan"]
BIASED = [("x2",), ("x2", "x5"), ("x2", "x5", "x7")]

DIAGNOSERS = ["extended-sv"]
LEAST_OPF = 0.95
# The paper's name for a trial: its leak, its bias, and the OPF that it prints.
LEAKS_AND_BIASES = {
    "L2B4": ("N2=1.8", "x4=0.625", 1.00),
    "L2B5": ("N2=1.8", "x5=1.25", 0.99),
    "L2B6": ("N2=1.8", "x6=0.625", 1.00),
    "L2B7": ("N2=1.8", "x7=0.625", 1.00),
    "L3B2": ("N3=1.25", "x2=1.875", 0.99),
    "L3B6": ("N3=1.25", "x6=0.625", 1.00),
}


def run(quick: bool) -> list[Table]:
    folder = example_folder("recycle")
    plant, table = dr.load(folder, folder / "true.csv")
    truth = dict(zip(table["tag"], table["value"], strict=True))
    return [_luan(plant, truth, 10 if quick else 100), _zhan(plant, truth, 20 if quick else 1000)]


def _luan(plant: dr.Flowsheet, truth: dict[str, float], trials: int) -> Table:
    metrics, rows = ("SSE", "TER", "RER", "OP", "AVTI"), []
    for seed, meters in enumerate(BIASED):
        biases = dict.fromkeys(meters, "+-3..9sigma")
        scores = dr.run_study(plant, truth, ESTIMATORS, bias=biases, trials=trials, seed=seed)
        rows += [
            [", ".join(meters), f"`{name}`", *_cells(row, metrics)]
            for name, row in scores.iterrows()
        ]
    method = (
        f"After Luan et al.: {trials} simulated sets of readings of the recycle case per row, with "
        "errors of 3 to 9 σ and either sign. The estimators have their default options and see the "
        "same readings. Standard errors are in brackets; [studies](studies.md) defines the metrics."
    )
    header = ("Biased", "Method", *metrics, "ms per trial", "Failed")
    return Table("One, two and three gross errors", method, rows, header)


def _zhan(plant: dr.Flowsheet, truth: dict[str, float], trials: int) -> Table:
    means = {name: (value, 0.025 * value / math.sqrt(10)) for name, value in truth.items()}
    metrics, rows = ("OP", "AVTI", "OPF"), []
    for seed, (trial, (leak, bias, printed)) in enumerate(LEAKS_AND_BIASES.items()):
        scores = dr.run_study(
            plant, means, DIAGNOSERS, leak=leak, bias=bias, trials=trials, seed=seed
        )
        for name, row in scores.iterrows():
            outcome = "met" if row["OPF"] >= LEAST_OPF else "MISSED"
            faults = f"{trial}: leak {leak}, bias {bias}"
            rows.append([faults, f"`{name}`", *_cells(row, metrics), f"{printed:.2f}", outcome])
    method = (
        f"After Zhan, Miao and Wang: {trials:,} simulated sets of readings of the recycle case per "
        "row. A reading is the mean of ten, so its σ is 2.5%/√10 of the flow without the leak. The "
        "true flows are the nearest that balance with the leak. OPF counts an equivalent set of "
        "faults as right; OP and AVTI count only findings and their alternatives."
    )
    header = ("Trial", "Method", *metrics, "ms per trial", "Failed", "Paper's OPF")
    return Table("A leak and a bias", method, rows, (*header, f"OPF at least {LEAST_OPF}"))


def _cells(row, metrics: tuple[str, ...]) -> list[str]:
    figures = [f"{row[name]:.3f} ({row[f'{name}_se']:.3f})" for name in metrics]
    return [*figures, f"{1000 * row['seconds']:.1f}", f"{row['failed']:.0f}"]
