import gc
import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import read_plant

import dr_pyomo as dr
from dr_pyomo.files import cases, plants, yaml_tables, yaml_text
from dr_pyomo.files.atomic import replacing
from dr_pyomo.study.synthetic import synthetic_plant

HEAD = "format: 1\nnodes: {A: unit, Reactor: tank}\nstreams:\n  F1: {to: A, sigma: 1}\n"
FARM = """\
format: 1
name: Kühler
nodes:
  still: unit
  T1: {type: tank, max: 500}
streams:
  crude: {to: still, sigma: 0.5%}
  diesel: {from: still, to: T1, min: -.inf}
meters:
  FI-101.PV: {measures: diesel, sigma: 4}
equations:
- diesel <= 0.9*crude
correlations:
- [crude, FI-101.PV, 0.2]
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text):
    Path("plant.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_plant("plant.yaml")


def problems(text):
    with pytest.raises(dr.InputError) as caught:
        read(text)
    assert gc.isenabled()
    return caught.value.problems


def test_a_saved_file_reads_as_it_was_typed():
    for path, file in [("new/case", "new/case/plant.yaml"), ("a.yml", "a.yml")]:
        read(FARM).save(path)
        assert Path(file).read_text(encoding="utf-8") == FARM
    Path("v1.2").mkdir()
    read(FARM).save("v1.2")
    assert os.listdir("v1.2") == ["plant.yaml"]


def test_scalars_keep_their_meaning():
    plant = read(
        "format: 1\nnodes: {NO: unit, on: unit, 010: unit, 1.10: unit}\nstreams:\n"
        "  1e3: {from: NO, to: 010, max: 1e3, sigma: 010}\n  12:30: {from: on, to: ~, max: }\n"
    )
    assert list(plant.nodes) == ["NO", "on", "010", "1.10"]
    assert plant.streams["1e3"][:4] == ("NO", "010", 0, 1000)
    assert plant.streams["12:30"][:4] == ("on", None, 0, float("inf"))
    assert plant.meters["1e3"].sigma.absolute == 10


def test_aliases_and_merges():
    merged = read(
        HEAD + "  F2: &a {from: A, sigma: &s 2%}\n  F3: &b {to: A, sigma: *s, max: 9}\n"
        "  F4: {sigma: 3, <<: *a}\n  F5: {<<: [*a, *b], to: Reactor}\n"
    )
    assert merged == read(
        HEAD + "  F2: {from: A, sigma: 2%}\n  F3: {to: A, sigma: 2%, max: 9}\n"
        "  F4: {from: A, sigma: 3}\n  F5: {from: A, to: Reactor, sigma: 2%, max: 9}\n"
    )


@pytest.mark.parametrize(
    ("tail", "line", "message"),
    [
        ("  F7:\n    from: A\n    to: Reactr", 7, 'not a node. Did you mean "Reactor"?'),
        ("  F1: {from: A}", 5, '"F1" is repeated: line 4'),
        ("streams: {}", 5, '"streams" is repeated: line 3'),
        ("variables: {F1: {}}", 5, "already names a stream"),
        ("  F2: {from: A, sigma: -1}", 5, "negative"),
        ("  F2: {from: A, sigam: 1}", 5, 'Did you mean "sigma"'),
        ("  F2: {from: A, sigma: 0,5}", 5, "decimal comma"),
        ("  F2: {from: A, sigma: 0,5%}", 5, "decimal comma"),
        ("  F2: {from: A, max: 1,000,000}", 5, "thousands"),
        ("meters:\n  M: {measures: F11}", 6, 'Did you mean "F1"'),
        ("equations:\n- F1 = 1\n- F11 = 2", 7, 'Did you mean "F1"'),
        ("equations:\n- F1 = 1/0", 6, "no finite value"),
        ("definitions:\n  a: 2*a", 6, "depends on itself"),
        ("correlations:\n- [F1, G, 0.1]", 6, "not a meter"),
        (
            "  F2: {from: A}\n  F3: {from: A}\n"
            "correlations: [[F1, F2, 0.9], [F2, F3, 0.9], [F1, F3, -0.9]]",
            7,
            "not positive definite",
        ),
        ("stream: {}", 5, 'Did you mean "streams"'),
        ("\tF2: {from: A}", 5, "not tabs"),
        ("  F2: {from: A\n  F3: {from: A}\n", 5, "brackets"),
        ("name:\xa0a\nunit: t", 5, "non-breaking"),
        ("name: a\x07", 5, "control character"),
        ("name: !!python/name:os.getcwd x", 5, "YAML tag"),
        ("---\nformat: 1", 6, "second document"),
        ("options: &a {b: *a}", 5, "refers to nothing"),
        ("options: {<<: 1}", 5, "mappings only"),
        ("options: {[a]: 1}", 5, "A name belongs here"),
        ("options: " + "[" * 100_000, 5, "nested more than"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_fault_has_its_line_and_a_fix(tail, line, message):
    found = problems(HEAD + tail)
    assert all(problem.startswith(f"plant.yaml:{line}: ") for problem in found)
    assert all(message in problem for problem in found)


def test_all_faults_come_at_once_in_line_order():
    found = problems(
        "format: 1\nequations: [x = 1]\nstreams:\n  F1: {to: B}\n  F1: {to: A}\n"
        "  F2: {to: A, sigma: -2}\nnodes: {A: tnak}\n"
    )
    assert [int(problem.split(":")[1]) for problem in found] == [2, 4, 5, 6, 7]


def test_every_unknown_node_is_reported_but_only_the_first_are_searched_for():
    found = problems(HEAD + "".join(f"  G{n}: {{to: Reactr}}\n" for n in range(200)))
    assert len(found) == 200 and "Did you mean" in found[0] and "Declare it" in found[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format: 2\nnovelty: 1", "Upgrade"),
        ("name: x", "format is missing"),
        ("", "not a plant"),
        ("tag,value\nF1,2", "not a plant"),
        (b"PK\x03\x04\x00\x81\xff", "not readable as text"),
        ("format: 1\nnodes: {A: , null: }\nstreams: {F: {from: A, to: null}}", "in quotes"),
    ],
)
def test_files_with_one_fault(text, message):
    [problem] = problems(text)
    assert message in problem


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_windows_line_ends(encoding):
    assert read(FARM.replace("\n", "\r\n").encode(encoding)) == read(FARM)


def test_a_guessed_code_page_is_announced():
    with pytest.warns(dr.DataWarning, match="plant.yaml:2: .*Windows-1252"):
        assert read(FARM.encode("cp1252")).name == "Kühler"


@pytest.mark.parametrize(("width", "message"), [(9, "aliases repeat"), (1, "nested more than")])
def test_aliases_cannot_grow_without_limit(width, message):
    levels = [f"  a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * width)}]" for n in range(40)]
    assert message in problems("\n".join(["format: 1", "options:", "  a0: &a0 x", *levels]))[0]


def test_size_limits(monkeypatch):
    monkeypatch.setattr(yaml_text, "MAX_ENTRIES", 4)
    streams = [f"  G{n}: {{to: A}}\n" for n in range(4)]
    assert len(read(HEAD + "".join(streams[:3])).streams) == 4
    assert "more than 4 entries" in problems(HEAD + "".join(streams))[0]
    monkeypatch.setattr(plants, "MAX_BYTES", 10)
    assert "larger than" in problems(HEAD)[0]


PIECES = [*"{}[]:,-?#'\"\n\t|>%~\\", "", "&a ", "*a", "<<: ", "!x ", "null", "{}", "[]", "---\n"]
PIECES += ["0,5", "1e999", "%TAG ! %ff\n", "!%ff ", '"\\ud800"', '"\\U99999999"', "\x85", "é"]
EDITS = st.tuples(st.integers(0, len(FARM)), st.integers(0, 12), st.sampled_from(PIECES))


def edited(edits):
    text = FARM
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    return text.encode()


@pytest.mark.filterwarnings("ignore::dr_pyomo.errors.DataWarning")
@settings(max_examples=500)
@given(st.lists(EDITS, min_size=1, max_size=3).map(edited) | st.binary(max_size=30))
def test_any_file_is_a_plant_or_an_input_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_bytes(data)
    try:
        plant = read_plant(path)
    except dr.InputError as error:
        assert error.problems and all(text.startswith(f"{path}:") for text in error.problems)
    else:
        plant.save(path)
        assert read_plant(path) == plant


def test_a_failed_write_leaves_the_old_file():
    Path("out.csv").write_text("old")
    with pytest.raises(dr.InputError, match="out.csv: .*disk full"), replacing("out.csv") as new:
        new.write_text("half")
        raise OSError(28, "disk full")
    assert os.listdir() == ["out.csv"] and Path("out.csv").read_text() == "old"


def test_written_files_have_ordinary_permissions():
    ordinary, private, fresh = Path("ordinary"), Path("private"), Path("fresh")
    ordinary.touch()
    private.touch(0o600)
    expected = [private.stat().st_mode, ordinary.stat().st_mode]
    for path in (private, fresh):
        with replacing(path) as new:
            new.write_text("new")
    assert [private.stat().st_mode, fresh.stat().st_mode] == expected


@pytest.mark.parametrize("name", cases.examples())
def test_each_example_copies_and_reads(name):
    folder = cases.copy_example(name, Path())
    case = cases.locate(name)
    assert case == cases.locate(case.plant)
    assert (case.plant, case.readings) == (folder / "plant.yaml", folder / "readings.csv")
    assert read_plant(case.plant).name and cases.examples()[name]
    with pytest.raises(dr.InputError, match="exists already"):
        cases.copy_example(name, Path())


def test_cases_that_cannot_be_found():
    with pytest.raises(dr.InputError, match='Did you mean "refinery"'):
        cases.copy_example("refinary", Path())
    with pytest.raises(dr.InputError, match="dr-pyomo example refinery"):
        cases.locate("refinery")
    with pytest.raises(dr.InputError, match="has no plant.yaml"):
        cases.locate(".")
    with pytest.raises(dr.InputError, match="cannot be read"):
        read_plant("plant.yaml")
    read(FARM)
    assert cases.locate(".").readings is None
    Path("readings.csv").touch()
    Path("readings.xlsx").touch()
    with pytest.raises(dr.InputError, match="readings.csv and readings.xlsx"):
        assert cases.locate(".").readings


PLAIN_WORDS = st.sampled_from(
    ["a", "F-1.PV", "0.5% + 4", "-1", "1e3", "null", "nullah", "a b", "~", "'q'", "a #b", "-", "é"]
    + ["a:b", "[x]", "*x", "<<", ".", "a -b", "5", ""]
)
PLAIN_ENTRIES = PLAIN_WORDS | st.lists(st.tuples(PLAIN_WORDS, PLAIN_WORDS), max_size=3).map(
    lambda pairs: "{" + ", ".join(f"{key}: {value}" for key, value in pairs) + "}"
)
PLAIN_LINES = st.builds("  {}: {}".format, PLAIN_WORDS, PLAIN_ENTRIES)
PLAIN_LINES |= st.sampled_from(["", "  # c", "# c", "    x: 1", "meters:", 'name: "', '"', "t: |"])


@settings(max_examples=1500, deadline=None, derandomize=True)
@given(st.lists(PLAIN_LINES, max_size=4), st.sampled_from(["\n", "\r\n"]))
def test_regular_sections_are_read_as_the_parser_reads_them(lines, ending):
    def outcome(fewest):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(yaml_tables, "FEWEST_LINES", fewest)
            try:
                document, faults = yaml_text.parse(text)
            except yaml_text.UnreadableError as error:
                return error.args
        paths = [(key, name, "a") for key, part in document.items() for name in part or ()]
        return document, faults, [yaml_text.line_of(document, path) for path in paths]

    text = ending.join(["format: 1", "streams:", "  first: {to: N}", *lines, ""])
    assert outcome(1) == outcome(10**9)


def test_a_saved_plant_has_regular_sections(tmp_path):
    plant = synthetic_plant(600, seed=0).plant
    plant.save(tmp_path)
    sections = yaml_tables.regular_sections((tmp_path / "plant.yaml").read_text("utf-8"))
    assert {"nodes", "streams"} <= {section.key for section in sections}
    assert dr.load(tmp_path)[0] == plant
