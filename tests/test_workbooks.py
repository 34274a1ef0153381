import datetime

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import FLOWSHEETS, read_plant

import dr_pyomo as dr
from dr_pyomo.files import grids, yaml_text
from dr_pyomo.files.plant_sheets import SHEETS, plant_in
from dr_pyomo.plant.builder import contents_of

NODES = [["name", "type"], ["still", "unit"], [101, "tank"]]
STREAMS = [["name", "from", "to", "sigma"], ["crude", None, "still", 4], ["oil", "still", 101, 3]]
READINGS = [["tag", "value"], ["crude", 100], ["oil", 105]]
FUZZ = settings(
    max_examples=100,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def book(tmp_path):
    """Writes plant.xlsx with openpyxl. A float in a tuple is formatted as a percentage."""

    def write(**sheets):
        workbook = openpyxl.Workbook()
        for title, rows in ({"Nodes": NODES, "Streams": STREAMS} | sheets).items():
            sheet = workbook.create_sheet(title)
            for r, row in enumerate(rows, 1):
                for c, value in enumerate(row, 1):
                    cell = sheet.cell(r, c, value[0] if isinstance(value, tuple) else value)
                    if isinstance(value, tuple):
                        cell.number_format = "0.0%"
        workbook.save(tmp_path / "plant.xlsx")
        return tmp_path / "plant.xlsx"

    return write


def contents(plant):
    return contents_of(plant)


@pytest.mark.parametrize(
    "file", sorted(FLOWSHEETS.glob("*/plant.yaml")), ids=lambda f: f.parent.name
)
def test_every_shipped_plant_round_trips(file, tmp_path):
    read_plant(file).save(tmp_path / "x.xlsx")
    assert contents(dr.load(tmp_path / "x.xlsx")[0]) == contents(read_plant(file))


ODD = ["=1+1", "[red]", "007", "1e3", "NO", "a, b", "name", "{x}", "_x0041_", "http://a", "'a"]
NAMES = st.sampled_from(ODD) | st.text(min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(FUZZ, max_examples=40)
@given(NAMES, NAMES, st.floats(0, 1e300))
def test_names_and_numbers_survive(tmp_path, node, stream, sigma):
    plant = dr.Flowsheet(node, options={"routes": [[node, stream]], "C": 0.2})
    plant.add_unit(node)
    plant.add_stream(stream, node, min=-float("inf"))
    plant.add_meter("FI", measures=stream, sigma=sigma, trusted=True)
    plant.add_meter("FJ", measures=stream, sigma="0.5% + 1")
    plant.add_correlation("FI", "FJ", 1 / 3)
    plant.save(tmp_path / "x.xlsx")
    assert contents(read_plant(tmp_path / "x.xlsx")) == contents(plant)


def test_a_workbook_as_people_type_it(book):
    path = book(
        Plant=[["Setting", "Value"], ["Name", "[draft]"], ["Unit", "t"]],
        Streams=[
            ["Streams"],
            [],
            [None, "Stream Name", "Source", " TO ", "Sigma (%)", "Description"],
            [None, "crude ", None, "still", 0.5, "from the jetty"],
            [None, None, None, None, None, "products"],
            [None, "oil", "still", 101, (0.02,)],
        ],
        meter=[["Tag", "Measures", "Sigma", "Trusted"], ["LI", "101.change", (0.007,), True]],
        Constants=[["name", "value"], ["yield", (0.75,)]],
        Notes=[["anything"]],
    )
    plant = dr.Flowsheet("[draft]", unit="t")
    plant.add_unit("still")
    plant.add_tank("101")
    plant.add_stream("crude", None, "still", sigma="0.5%")
    plant.add_stream("oil", "still", "101", sigma="2%")
    plant.add_meter("LI", measures="101.change", sigma="0.7%", trusted=True)
    plant.add_constant("yield", 0.75)
    assert contents(dr.load(path.parent)[0]) == contents(plant)


def test_faults_come_at_once_with_sheet_and_row(book):
    path = book(
        Nodes=[*NODES, ["still"], [None, "tank"], [datetime.date(2026, 1, 2)]],
        Streams=[*STREAMS, ["gas", "stil"], ["tar", "still", None, "#REF!"]],
        Meters=[["tag", "measures"], [], ["FI", "oill"]],
        Equations=[["equation"], ["oil = 2 +"]],
    )
    with pytest.raises(dr.InputError) as caught:
        dr.load(path)
    wanted = [
        '"Nodes", row 4: "still" is repeated',
        '"Nodes", row 5: this row has no name',
        '"Nodes", row 6: name is the date',
        '"Streams", row 4: stream gas comes from "stil"',
        '"Streams", row 5: sigma is #REF!',
        '"Meters", row 3: meter FI',
        '"Equations", row 2: equation',
    ]
    assert len(caught.value.problems) == len(wanted)
    for problem, part in zip(caught.value.problems, wanted, strict=True):
        assert problem.startswith(f"plant.xlsx, sheet {part}")


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        (
            {"Streams": [["name", "to", "sigam"], ["a", "still", 1]]},
            'row 1: .*Did you mean "sigma"',
        ),
        ({"Streams": [["name", "to"], ["a", "still", 1]]}, "column 3 has no heading"),
        ({"Streams": [["name", "to", "target"], ["a", 101, 101]]}, "two columns of to"),
        ({"Streams": STREAMS[1:]}, "no headings"),
        ({"Stream": STREAMS}, "two sheets of streams"),
        ({"Plant": [["key", "value"], ["format", 2]]}, '"Plant", row 2: format 2 is newer'),
        ({"Nodes": [], "Streams": [], "Data": READINGS}, "a table, not a plant"),
    ],
)
def test_refusals(book, sheets, message):
    with pytest.raises(dr.InputError, match=message):
        dr.load(book(**sheets))


def test_a_misspelt_sheet_is_announced(book):
    with pytest.warns(dr.DataWarning, match='did you mean "Meters"'):
        dr.load(book(Metres=[["tag"], ["FI"]]))


def test_readings_in_the_workbook_and_beside_it(book):
    path = book(Readings=READINGS)
    assert dr.reconcile(*dr.load(path.parent), "wls").variables.value["oil"] == pytest.approx(103.2)
    with pytest.raises(dr.InputError, match='lose its sheets "Sheet" and "Readings"'):
        dr.load(path)[0].save(path)
    for name in ("readings.csv", "readings.tsv"):
        path.with_name(name).write_text("tag,value\ncrude,7\n")
        with pytest.raises(dr.InputError, match="--readings"):
            dr.load(path)
        assert list(dr.load(path.parent, path.with_name(name))[1].value) == [7]


WORDS = "name tag value key from to sigma% type tank still oil 1% [a {a: [a,b] #N/A options format"
CELLS = st.sampled_from([*WORDS.split(), "", True, 0.5, 1.0, datetime.time(1), "oil = 1"])
TABLES = st.lists(st.lists(CELLS | st.text(max_size=3), min_size=3, max_size=3), max_size=4)


@FUZZ
@given(st.dictionaries(st.sampled_from(list(SHEETS)), TABLES, max_size=4), st.data())
def test_any_sheets_are_a_plant_or_an_input_error(sheets, data):
    found = {}
    for title, table in ({"plant": []} | sheets).items():
        key, columns = SHEETS[title]
        rows = [[key, *data.draw(st.permutations([*columns, "note"]))[:2]], *table]
        found[title] = grids.Grid(title, rows, range(1, len(rows) + 1))
    try:
        assert not plant_in(found, "x.xlsx").lenient
    except dr.InputError as error:
        assert error.problems  # noqa: PT017


def test_one_long_text_in_many_cells_is_refused(tmp_path, monkeypatch):
    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "plant.xlsx") as workbook:
        workbook.add_worksheet("Nodes").write_column(0, 0, ["x" * 30_000] * 100)
    monkeypatch.setattr(grids, "MAX_BYTES", 100_000)
    with pytest.raises(dr.InputError, match="bytes of text"):
        dr.load(tmp_path)


def test_too_many_streams_are_refused_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(yaml_text, "MAX_ENTRIES", 3)
    stream = "  s{}:\n    to: N\n  # a note\n\n"
    text = "format: 1\nstreams: # all\n\n" + "".join(map(stream.format, range(3)))
    assert len(yaml_text.parse(text + "nodes:\n  N: unit\n")[0]["streams"]) == 3
    with pytest.raises(yaml_text.UnreadableError, match="line=2.*more than 3 entries"):
        yaml_text.parse(text.replace("N", "*unknown") + stream.format(3))
