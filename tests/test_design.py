"""What the layout of the code promises to those who extend it."""

import ast
import json
import os
import shutil
import subprocess
import sys
from collections import Counter

import pandas as pd
import pytest
from support import ROOT, case

import dr_pyomo as dr

SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "dr_pyomo").rglob("*.py")}

NEW_KINDS = """
    INTAKE = Definition(
        "intake",
        candidates=lambda places: [(node,) for node in places.nodes],
        on_meters=False,
        signs=(-1,),
        share=0.05,
        name="intake at {0}",
        sentence="{0} takes in {size} with no record",
    )
    MISBOOKED = Definition(
        "misbooked",
        candidates=lambda places: [(a, b) for a in places.meters for b in places.meters if a != b],
        on_meters=True,
        signs=(1, -1),
        share=0.05,
        name="misbooking of {1} as {0}",
        sentence="{size} of {1} was booked to {0}",
    )
"""
PLANT = """
format: 1
unit: t
nodes: {A: unit, B: unit, C: unit, D: unit}
streams:
  F1: {to: A, sigma: 1}
  F2: {from: A, to: B, sigma: 1}
  F3: {from: B, sigma: 1}
  G1: {to: C, sigma: 1}
  G2: {from: C, to: D, sigma: 1}
  G3: {from: D, sigma: 1}
meters:
  F1b: {measures: F1, sigma: 1}
  F2b: {measures: F2, sigma: 1}
"""
SOUND = {"F1": 100, "F1b": 100, "F2": 100, "F2b": 100, "F3": 100, "G1": 70, "G2": 70, "G3": 70}


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The command line of a copy of the package, in which only faults.py has been changed."""
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "dr_pyomo", folder / "dr_pyomo")
    faults, last = folder / "dr_pyomo" / "faults.py", "\n    definition: Definition\n"
    faults.write_text(faults.read_text("utf-8").replace(last, NEW_KINDS + last), "utf-8")

    def run(readings, *arguments, equation=""):
        (folder / "plant.yaml").write_text(PLANT + equation)
        rows = "".join(f"{tag},{value}\n" for tag, value in readings.items())
        (folder / "readings.csv").write_text(f"tag,value\n{rows}")
        command = [sys.executable, "-m", "dr_pyomo", "reconcile", ".", *arguments]
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder)},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout, folder

    return run


@pytest.mark.parametrize("equation", ["", "variables: {z: {}}\nequations: [z = F3*G3]"])
@pytest.mark.parametrize(
    ("changes", "finding", "sd", "sentence", "flows"),
    [
        # Two meters before the intake, and three after it.
        (
            {"F2": 140, "F2b": 140, "F3": 140},
            ["intake", ["A"]],
            (1 / 2 + 1 / 3) ** 0.5,
            "A takes in 40 t with no record",
            [140, 70],
        ),
        # F2 is checked by four meters and G2 by two, and each gives the same amount.
        (
            {"F2": 140, "G2": 30},
            ["misbooked", ["F2", "G2"]],
            (4 / 5 + 2 / 3) ** -0.5,
            "40 t of G2 was booked to F2",
            [100, 70],
        ),
    ],
)
def test_a_new_kind_of_fault_is_one_definition(
    extended, equation, changes, finding, sd, sentence, flows
):
    outputs = [part for name in ("a.json", "a.html", "a.xlsx", "a.csv") for part in ("--out", name)]
    shown, folder = extended(SOUND | changes, *outputs, equation=equation)
    result = json.loads((folder / "a.json").read_text())
    (own,) = result["findings"]
    assert [own["kind"], own["where"]] == finding
    assert [own["size"], own["sd"]] == pytest.approx([40, sd], abs=1e-4)
    assert [result["variables"][name]["value"] for name in ("F2", "G2")] == pytest.approx(flows)
    assert shown.startswith(sentence)
    assert all(sentence in (folder / name).read_text("utf-8") for name in ("a.html", "a.csv"))


def test_no_class_name_is_used_twice():
    nodes = (node for tree in SOURCES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_is_imported_by_string_where_the_import_linter_cannot_see_it():
    ways = ("import_module", "__import__")
    assert [
        path.name for path, tree in SOURCES.items() if any(w in ast.dump(tree) for w in ways)
    ] == []


def leaves(thing):
    if isinstance(thing, pd.DataFrame):
        yield from leaves([thing.index.tolist(), thing.to_numpy(object).tolist()])
    elif isinstance(thing, dict):
        yield from leaves(list(thing.items()))
    elif isinstance(thing, list | tuple):
        for part in thing:
            yield from leaves(part)
    else:
        yield thing


def test_users_get_kinds_and_statuses_as_plain_text():
    plant, table = case("recycle")
    result, survey = dr.reconcile(plant, table), dr.check(plant, table)
    readings = table.set_index("tag")
    days = pd.DataFrame([readings.value] * 30).reset_index(drop=True)
    days.iloc[15:, 0] *= 2
    for tag, sigma in readings.sigma.items() if "sigma" in readings else ():
        plant.add_meter(tag, sigma=sigma)
    history = dr.reconcile_history(plant, days)
    assert len(history.persistent)
    with pytest.raises(dr.NotSolvedError) as unsolved:
        _ = dr.Result("failed", "wls").variables
    given = [result.status, result.to_dict(), result.findings, result.tests, survey.meters]
    given += [history.summary, history.findings, history.persistent, unsolved.value.status]
    assert {type(leaf) for leaf in leaves(given) if isinstance(leaf, str)} == {str}
