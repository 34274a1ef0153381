"""What each method makes of França's exchanger, beside the figures in the paper."""

import dr_pyomo as dr
from benchmarks.harness import Table
from dr_pyomo.files.cases import example_folder
from dr_pyomo.models.losses import ESTIMATORS

TABLES = {"Table 3": "table-3.csv", "Table 4": "readings.csv"}
_OTHERS = ("about 30%", "under 10%")
PAPER = {
    "wls": _OTHERS,
    "fair": _OTHERS,
    "logistic": _OTHERS,
    "contaminated-normal": ("about 30%", "80%"),
    "new-target": ("under 15%", "over 90%"),
    "alarm": ("about 30%", "over 90%"),
}


def run(quick: bool) -> list[Table]:
    folder = example_folder("bypass-heat")
    plant, true = dr.load(folder, folder / "true.csv")
    truth = dict(zip(true["tag"], true["value"], strict=True))
    cases = [dr.load(folder, folder / file)[1] for file in TABLES.values()]
    rows = []
    for method in [
        "wls",
        "likelihood",
        "serial-elimination",
        *(["alarm"] if quick else ESTIMATORS),
    ]:
        row = [method]
        for readings, printed in zip(cases, PAPER.get(method, ("", "")), strict=True):
            result = dr.reconcile(plant, readings, method)
            row += [_findings(result), f"{_rer(result, truth):.0%}", printed]
        rows.append(row)
    header = ["Method", *(h for t in TABLES for h in (f"{t}: findings", "RER", "In the paper"))]
    method = (
        "The case `bypass-heat`, in which F2 and T7 are 4 and 5 sigmas high (Table 3) or both 10 "
        "(Table 4). RER is the reduction in the sum of relative errors. F7 and the temperatures "
        "share one balance, so any of them fits as well as T7: a high RER on Table 4 shows which "
        "of those a method happened to take, not that it found the right one."
    )
    return [Table("França's exchanger", method, rows, header)]


def _findings(result: dr.Result) -> str:
    def name(finding) -> str:
        place = " to ".join(finding.where)
        label = place if finding.kind == "bias" else f"{finding.kind} {place}"
        others = len(finding.alternatives) + finding.more_alternatives
        return f"{label} (or {others} more)" if others else label

    return ", ".join(map(name, result.findings.itertuples())) or "none"


def _rer(result: dr.Result, truth: dict[str, float]) -> float:
    meters = result.meters
    true = meters.index.map(truth)
    before = abs(meters["reading"] / true - 1).sum()
    return 1 - abs((meters["reading"] + meters["adjustment"]) / true - 1).sum() / before
