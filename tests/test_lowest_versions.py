"""The pins that `make test-lowest` installs, and behaviour that needs a recent enough library."""

import io
import re
import runpy
import zipfile
from datetime import datetime

import pytest
import xlsxwriter
from support import ROOT

from dr_pyomo.files.readings import read_readings

pinned = runpy.run_path(str(ROOT / ".ci" / "lowest_versions.py"))["pinned"]


def test_a_lower_bound_becomes_a_pin_and_a_marker_is_left_alone():
    assert pinned("qdldl>=0.1.7.post5") == "qdldl==0.1.7.post5"
    assert pinned("a>=1,<3; python_version >= '3.12'") == "a==1,<3; python_version >= '3.12'"


def test_a_dependency_without_a_lower_bound_is_refused():
    with pytest.raises(SystemExit, match="no lower bound"):
        pinned("a; python_version >= '3.12'")


def with_excels_extension(xml):
    """Excel adds a second workbookPr, which says nothing of the epoch."""
    extension = (
        b'<extLst><ext uri="{140A7094-0E35-4892-8432-C4D2E57EDEB5}" '
        b'xmlns:x15="http://schemas.microsoft.com/office/spreadsheetml/2010/11/main">'
        b'<x15:workbookPr chartTrackingRefBase="1"/></ext></extLst>'
    )
    return xml.replace(b"</workbook>", extension + b"</workbook>")


def with_a_prefix(xml):
    return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


@pytest.mark.parametrize("rewritten", [bytes, with_excels_extension, with_a_prefix])
@pytest.mark.parametrize("date_1904", [False, True])
def test_a_workbooks_dates_are_the_same_from_either_epoch(date_1904, rewritten, tmp_path):
    """Older versions of calamine read one or other rewritten 1904 workbook four years early."""
    times, written = (datetime(2026, 3, 1, 6), datetime(2026, 3, 2, 6)), io.BytesIO()
    options = {"date_1904": date_1904, "default_date_format": "yyyy-mm-dd hh:mm"}
    with xlsxwriter.Workbook(written, options) as book:
        sheet = book.add_worksheet()
        for k, row in enumerate([["time", "feed"], [times[0], 10], [times[1], 11]]):
            sheet.write_row(k, 0, row)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(tmp_path / "r.xlsx", "w") as target:
        for name in source.namelist():
            part = source.read(name)
            target.writestr(name, rewritten(part) if name == "xl/workbook.xml" else part)
    assert read_readings(tmp_path / "r.xlsx").times == times
