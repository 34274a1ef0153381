"""Workbooks as other programs write them, and what their formats say of a number."""

import re
import zipfile
from datetime import datetime

import pytest
import xlsxwriter
from pytest import approx
from reading_support import CELLS, read

import dr_pyomo as dr


def prefixed(xml):
    return re.sub(r"<(/?)(?=[a-zA-Z])", r"<\1x:", xml).replace('xmlns="', 'xmlns:x="', 1)


DIALECTS = {
    "as written": lambda xml: xml,
    "prefixes": prefixed,
    "other order": lambda xml: re.sub(r'<c (r="\w+") ([^>]*?)(/?)>', r"<c \2 \1\3>", xml),
    "no references": lambda xml: re.sub(r'(<c|<row) r="\w+"', r"\1", xml),
    "single quotes": lambda xml: xml.replace('"', "'"),
    "indented": lambda xml: re.sub(r"(<(?:c|v|f|row)\b)", r"\n  \1", xml),
}


def write(path, sheets, dialect="as written"):
    """A tuple is a number and its format."""
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for r, row in enumerate(rows):
                for c, cell in enumerate(row):
                    value, code = cell if isinstance(cell, tuple) else (cell, None)
                    sheet.write(r, c, value, *[book.add_format({"num_format": code})] * bool(code))
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, DIALECTS[dialect](xml) if "worksheets/" in name else xml)
    return path


def plant_with(tmp_path, sigma, dialect):
    sheets = {"Nodes": [["name"], ["A"]], "Streams": [["name", "to", "sigma"], ["a", "A", sigma]]}
    return dr.load(write(tmp_path / "plant.xlsx", sheets, dialect))[0]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    ("cell", "sigma"),
    [
        ((0.02, "0%"), (0, 2)),
        ((2, "0.0_%"), (2, 0)),
        ((2, '0.0"%"'), (0, 2)),
        ((2, r"0\%"), (0, 2)),
    ],
)
def test_a_sigma_is_what_its_cell_shows(tmp_path, dialect, cell, sigma):
    assert plant_with(tmp_path, cell, dialect).meters["a"].sigma == sigma


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_formula_that_was_never_calculated_is_not_zero(tmp_path, dialect):
    with pytest.raises(dr.InputError, match="row 2: sigma is a formula not calculated"):
        plant_with(tmp_path, "=1+1", dialect)
    (tmp_path / "plant.xlsx").unlink()
    for what, row in (("value", ["FI1", "=50*2", 1]), ("sigma", ["FI1", 100, "=B2/50"])):
        write(tmp_path / "readings.xlsx", {"S": [["tag", "value", "sigma"], row]}, dialect)
        with pytest.raises(dr.InputError, match=f'row 2: the {what} of "FI1" is a formula'):
            read(tmp_path, None)


def test_a_formula_with_a_saved_value_is_that_value(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "readings.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["FI1", "FI2"])
        sheet.write_formula(1, 0, "=50*2", None, 100)
        sheet.write(1, 1, 0)
    found = read(tmp_path, None)
    assert found["FI1"] + found["FI2"] == [100, 0]


@pytest.mark.parametrize("heading", ["Feed Cu", "Feed Cu (%)", "Feed Cu (ppm)"])
@pytest.mark.parametrize("own", [False, True])
def test_a_percent_cell_is_divided_once(tmp_path, heading, own):
    rows = [["time", heading], [1, (0.0134, "0.00%")]]
    write(tmp_path / "readings.xlsx", {"S": rows})
    unit = ', unit: "ppm"' if "ppm" in heading else ', unit: "%"'
    found = read(tmp_path, None, CELLS.replace("sigma: 2%", "sigma: 2%" + unit * own))
    assert found["Feed Cu"] == approx([0.0134])


def test_a_unit_in_a_cells_format(tmp_path):
    rows = [["FI1", "FI2"], [(2400, '#,##0" t/d"'), (60, '0.0" (est)"')]]
    write(tmp_path / "readings.xlsx", {"S": rows})
    found = read(tmp_path, None)
    assert found["FI1"] + found["FI2"] == approx([100, 60])


def test_dates_that_a_spreadsheet_swapped(tmp_path):
    def times(*cells):
        write(tmp_path / "readings.xlsx", {"S": [["time", "FI1"], *([c, 1] for c in cells)]})
        return read(tmp_path, None)

    with pytest.raises(dr.InputError, match="row 2: .*day and month swapped"):
        times(datetime(2026, 11, 3), datetime(2026, 12, 3), "13/03/2026")
    assert times(datetime(2026, 3, 12), "13/03/2026").times[0] == "2026-03-12 00:00:00"
    assert "swapped" in times(*(datetime(2026, month, 3) for month in (1, 2, 3))).warnings
    assert "swapped" not in times(*(datetime(2026, month, 1) for month in (1, 2, 3))).warnings


def test_a_stray_cell_is_named_only_if_its_sheet_is_needed(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "readings.xlsx") as book:
        for title in ("Readings", "Scratch"):
            sheet = book.add_worksheet(title)
            sheet.write_column(0, 0, ["FI1", 100])
        sheet.write("Z1000000", "x")
    assert read(tmp_path, None)["FI1"] == [100]
    with pytest.raises(dr.InputError, match='"Scratch": the cell Z1000000 is far'):
        read(tmp_path, None, sheet="Scratch")
