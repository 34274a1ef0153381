import gzip
import warnings
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal as same

from dr_pyomo.errors import DataWarning, InputError
from dr_pyomo.files import grids
from dr_pyomo.files.frames import as_readings, to_frame
from dr_pyomo.files.readings import read_readings

NAN = float("nan")
SIX = datetime(2026, 3, 14, 6)
pytestmark = pytest.mark.filterwarnings("error:(?!.*clocks went back)")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("readings") / "r.csv"

    def read(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_readings(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "tag,value\nFü,1234.5\nF2,7\n",
        "\ufeffTag , VALUE\r\n Fü , 1234.5 \r\n\r\n,\r\nF2,7",
        "tag\tvalue\rFü\t1234.5\rF2\t7\r".encode("utf-16"),
        "tag,value\nFü,1234.5\nF2,7\n".encode("utf-16-be"),
        "Report, March, 2026\n;\ntag;value\nFü;1.234,5\nF2;7\n".encode("cp1252"),
        "sep=;\ntag;value;\nFü;1\xa0234,5;\nF2;7;\n",
        'tag,value\n,t/h\nFü,"1,234.5"\n# checked\ntag,value\nF2,7\nF2,7.0\n',
        ",tag,value,comment\n0,Fü,1234.5,a;b\n1,F2,7,c;d\n",
        "Fü,F2\n1.2345E+03,7\n",
    ],
)
def test_forms_of_one_period(read, text):
    readings = read(text)
    assert (readings.tags, readings.times, readings.source) == (("Fü", "F2"), (None,), "r.csv")
    same(readings.values, [[1234.5, 7]])


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-14T06:00",
        "14-Mar-26 06:00:00",
        "3/14/2026 6:00 AM",
        "14/03/26 06:00",
        "14.03.2026 06:00",
        "2026/3/14 6:00:00.000",
        '"Saturday, March 14, 2026 6:00 am"',
        "14MAR2026:06:00:00",
    ],
)
def test_date_spellings(read, text):
    assert read(f"When,a\n{text},1\n").times == (SIX,)


@pytest.mark.parametrize(
    ("first", "second", "dates"),
    [
        ("20251201", "20260101", None),
        ("01122025", "01012026", "dmy"),
        ("202512", "202601", None),
        ("202512010000", "20260101000000", None),
        ("Dec-25", "Jan-26", None),
        ("December 2025", "January 2026", None),
        ("12/2025", "1/2026", None),
    ],
)
def test_months_and_dates_without_marks(read, first, second, dates):
    times = read(f"date,a\n{first},1\n{second},2\n", dates=dates).times
    assert times == (datetime(2025, 12, 1), datetime(2026, 1, 1))


@pytest.mark.parametrize("first", [20260131, 1767225600, 100001])
def test_numbers_stay_numbers_unless_all_are_dates(read, first):
    assert read(f"time,a\n{first},1\n{first + 1},2\n").times == (first, first + 1)


def test_a_spreadsheets_day_numbers_stay_numbers_with_a_warning(read):
    with pytest.warns(DataWarning, match="--dates excel"):
        assert read("time,a\n46082,1\n46083,2\n").times == (46082, 46083)


def test_one_round_of_readings_stamped_moments_apart_is_pointed_out(read):
    def rounds(*clocks):
        rows = (f"2026-01-0{d} {clock},F{k},1" for d in (1, 2) for k, clock in enumerate(clocks))
        return read("\n".join(["time,tag,value", *rows]))

    with pytest.warns(DataWarning, match="06:00:00 and 2026-01-01 06:00:01.*round the times"):
        rounds("06:00:00", "06:00:01")
    with pytest.warns(DataWarning, match="times of their own.*--average"):
        assert len(rounds("06:00", "14:00")) == 4


def test_the_largest_float_is_a_mark_for_no_reading(read):
    for reading in (
        lambda: read("tag,value\na,-3.4028235E+38\nb,1e20\n"),
        lambda: as_readings({"a": -3.4028235e38, "b": 1e20}),
    ):
        with pytest.warns(DataWarning, match=r'of a left unmeasured: "-3.4e\+38"'):
            same(reading().values, [[NAN, 1e20]])


def test_lists_are_columns_and_only_tuples_are_pairs():
    table = as_readings({"a": [100, 101], "b": np.array([90, 91])})
    same(table.values, [[100, 90], [101, 91]])
    assert table.sigmas is None
    assert as_readings({"time": [5, 6], "a": [1, 2]}).times == (5, 6)
    same(as_readings({"a": (100, 2), "b": (90, 3)}).sigmas, [[2, 3]])
    for other in (90, (90, 3), [1, 2, 3]):
        with pytest.raises(InputError, match='not for "b".*tuple'):
            as_readings({"a": [100, 2], "b": other})
    with pytest.raises(InputError, match="flat lists"):
        as_readings({"a": np.ones((2, 2))})


def test_wide_with_title_units_and_a_stray_column(read):
    text = "Plant:,North,,,\nDate,Time,f 1,F2,Note\n,,t/h,kg/h,\n2026-03-14,06:00,1,2,pump 3 off\n"
    readings = read(text, known=["F1", "F2"])
    assert (readings.times, readings.units) == ((SIX,), {"f 1": "t/h", "F2": "kg/h"})
    same(readings.values, [[1, 2]])


def test_options_and_evidence_settle_doubt(read):
    assert read('tag,value\na,"1,234"\n', decimal=".").values[0, 0] == 1234
    assert read('tag,value\na,"1,234"\n', decimal=",").values[0, 0] == 1.234
    assert read("tag;value\na;1.234\nb;0,5\n").values[0, 0] == 1234
    assert read("time,a\n03/04/26,1\n", dates="mdy").times == (datetime(2026, 3, 4),)
    assert read("time,a\n03/04/26,1\n13/04/26,1\n").times[0] == datetime(2026, 4, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('tag,value\na,"1,234"\n', ":2.*--decimal"),
        ("tag;value\na;1.234\nb;900\n", "--decimal"),
        ("time,a\n03/04/26,1\n", ":2.*--dates"),
        ("tag,value\na,12.3.4\n\nb,1O0\nc,1_0\nd,inf", "(?s):2.*:4.*:5.*:6"),
        ("tag,value\na,1,5\n", ":2: there are more cells"),
        ("tag,value\nF1,1\nf 1,2\n", ":3.*is 2, but 1.*:2"),
        ("time,a\n2026-03-14 02:00,1\n2026-03-14 02:00,2\n", "same period"),
        ("time,a\n2026-03-14 02:00Z,1\n2026-03-14 03:00,2\n", "UTC offset"),
        ("time,a\n2026-02-30,1\n", "not a date"),
        ('tag,value\n"a,1\nb,2\n', ":2: a quote"),
        ("tag,value,sigma\na,1,-1\n", "negative"),
        ("tag,value,quality\na,1,0\nb,1,1\n", "Good or Bad"),
        ("time,tag,value,unit\n1,a,1,t/h\n2,a,1,m3/h\n", "one unit"),
        ("tag,value\n", "no readings"),
        ("a,1\nb,2\n", "no row of headings"),
        ("tag,2026-01-01,2026-01-02\na,1,2\nb,3,4\n", ":1: the times run across.*Transpose"),
        ("day,a\nJan-31,1\nFeb-01,2\n", "not a date"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_status_words_and_flags_give_one_warning(read):
    words = ["Bad Input", "I/O Timeout", "#N/A", "[-11059] No Good Data For Calculation"]
    rows = "".join(f"m{k},{word},\n" for k, word in enumerate(words))
    with pytest.warns(DataWarning, match="6 readings") as caught:
        readings = read(f"tag,value,quality\n{rows}a,246,Bad\nb,9,0\nc,5,192\nd,6,Good\n")
    assert len(caught) == 1
    same(readings.values, [[NAN] * 6 + [5, 6]])


def test_spellings_are_apart_when_the_plant_has_both(read):
    assert read("tag,value\nt,1\nT,2\n", known=["t", "T"]).tags == ("t", "T")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("zones", [[""] * 6, ["+02:00"] * 3 + ["+01:00"] * 3])
@pytest.mark.parametrize("sigma", ["", "1% + 2"])
def test_repeated_autumn_hour(read, step, zones, sigma):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [f"2026-10-25 {clocks[k]}{zones[k]},{t},{k},{sigma},t" for t in "ab" for k in range(6)]
    first = read("\n".join(["time,tag,value,sigma,unit", *rows[::step]]))
    again = as_readings(to_frame(first))
    for readings in (first, again):
        same(readings.values.T, [range(6)] * 2)
        assert [f"{moment:%H:%M}" for moment in readings.times] == clocks
        assert (readings.units, readings.source) == ({"a": "t", "b": "t"}, "r.csv")
        same(readings.percents, np.ones((6, 2)) if sigma else None)
    assert again.times == first.times


def test_footer_and_cut_row_are_reported(read):
    with pytest.warns(DataWarning) as caught:
        readings = read("time,a,b\n1,10,20\n2,1\nEnd of report\n")
    assert [":3" in str(caught[1].message), ":4" in str(caught[0].message)] == [True] * 2
    same(readings.values, [[10, 20], [1, NAN]])


def test_long_file_under_unknown_headings(read):
    with pytest.raises(InputError, match="tag and value"):
        read("Line,Net\nF1,1\nF2,2\n", known=["F1", "F2"])


def test_frame_with_dates_under_any_heading():
    assert as_readings(pd.DataFrame({"When": [SIX], "a": [1.0]})).times == (SIX,)


def test_accounting_negatives_and_sigmas_kept_as_typed(read):
    readings = read("tag;value;sigma\na;(6,5);0.5%\nb;7-;0.5% + 1.5\n")
    same([readings.values[0], readings.percents[0]], [[-6.5, -7], [0.5, 0.5]])
    same(readings.sigmas, [[NAN, 1.5]])


def test_stray_byte_in_utf8(read):
    with pytest.raises(InputError, match=":3.*UTF-8"):
        read("tag,value\näöüé,1\n".encode() + b"\xfc,2\n")


def test_damaged_workbooks_are_read_or_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "good.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["tag", "value"])
        sheet.write_row(1, 0, ["a", 1.5])
    with zipfile.ZipFile(tmp_path / "good.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    random, refused = np.random.default_rng(0), 0
    for victim in [name for name in parts if name.startswith("xl/")] * 30:
        damaged = bytearray(parts[victim])
        damaged[random.integers(len(damaged))] = random.choice(list(b'<>"/9Z '))
        with zipfile.ZipFile(tmp_path / "bad.xlsx", "w") as archive:
            for name, content in (parts | {victim: damaged}).items():
                archive.writestr(name, content)
        with warnings.catch_warnings(action="ignore"):
            try:
                assert read_readings(tmp_path / "bad.xlsx").values.shape[0] == 1
            except InputError:
                refused += 1
    assert refused


def test_shuffled_rows_are_sorted_with_a_warning(read):
    with pytest.warns(DataWarning, match="sorted"):
        readings = read("time,a\n2,20\n1,10\n3.5,30\n")
    assert [repr(moment) for moment in readings.times] == ["1", "2", "3.5"]
    same(readings.values[:, 0], [10, 20, 30])


def test_workbook_with_percent_format_and_error_cell(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "r.xlsx", {"default_date_format": "dd/mm/yy"}) as book:
        book.add_worksheet("About").write(0, 0, "Daily close")
        sheet = book.add_worksheet("March")
        for k, row in enumerate([["Time", "Tag", "Value", "Sigma"], [SIX, 101, 5.5], [SIX, "b"]]):
            sheet.write_row(k + 2, 1, row)
        sheet.write(3, 4, 0.005, book.add_format({"num_format": "0.0%"}))
        sheet.write_formula(4, 3, "=NA()", None, "#N/A")
    with pytest.warns(DataWarning, match="#N/A"):
        readings = read_readings(tmp_path / "r.xlsx")
    assert (readings.tags, readings.times, readings.sigmas) == (("101", "b"), (SIX,), None)
    same([readings.values[0], readings.percents[0]], [[5.5, NAN], [0.5, NAN]])
    with pytest.raises(InputError, match="--sheet"):
        read_readings(tmp_path / "r.xlsx", sheet="April")


def test_limits(tmp_path, monkeypatch, read):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="cell XFD1048576 is far"):
        read_readings(tmp_path / "far.xlsx")
    monkeypatch.setattr(grids, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 100_000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_readings(tmp_path / "bomb.xlsx")
    monkeypatch.setattr(grids, "MAX_TEXT_BYTES", 10_000)
    with pytest.raises(InputError, match="larger than"):
        read(gzip.compress(b"x" * 10_001))
    with pytest.raises(InputError, match="larger than"):
        read("x" * 10_001)


WORDS = ["tag", "value", "time", "sigma", "quality", "unit", "a", "a sigma", "1", "0", "1,234"]
WORDS += ["", "2.5", "5%", "Bad", '"', "t/h", "2026-10-25 02:00", "03/04/26", "1e999", "#", "Total"]
HEADS = ["", "tag,value,sigma\n", "time,a,b\n", "x,tag,value,unit\n", "date,time,a,quality\n"]


@settings(derandomize=True, deadline=None, max_examples=600)
@given(
    st.sampled_from(HEADS),
    st.lists(st.lists(st.sampled_from(WORDS), max_size=4), max_size=4),
    st.sampled_from(",;\t"),
    st.just(b"") | st.binary(max_size=6),
)
def test_any_file_is_read_or_refused(read, head, rows, mark, noise):
    text = head.replace(",", mark) + "\n".join(map(mark.join, rows))
    with warnings.catch_warnings(action="ignore"):
        try:
            readings = read(text.encode() + noise)
        except InputError as error:
            assert error.problems
        else:
            assert readings.values.shape == (len(readings.times), len(readings.tags))
            assert not np.isinf(readings.values).any()


@pytest.mark.parametrize(
    "data",
    [
        {"t": 1.0, "T": NAN},
        {"t": 1, "T": None},
        pd.Series({"t": 1, "T": pd.NA}, dtype="Int64"),
        pd.DataFrame({"tag": ["t", "T"], "value": [1, None]}),
        pd.DataFrame({"value": [1, None]}, index=["t", "T"]),
    ],
)
def test_python_forms(data):
    readings = as_readings(data, known=["t", "T"])
    for found in (readings, as_readings(to_frame(readings))):
        assert (found.tags, found.times) == (("t", "T"), (None,))
        same(found.values, [[1, NAN]])


def test_mapping_with_sigmas():
    readings = as_readings({"a": (10, "0.5% + 4"), "b": (np.float32(2), 1), "c": np.int64(3)})
    same(readings.values, [[10, 2, 3]])
    same([readings.sigmas[0], readings.percents[0]], [[4, 1, NAN], [0.5, NAN, NAN]])


@pytest.mark.parametrize(
    "data", [{"a": np.inf}, {"a": True}, {"a": (1, 2, 3)}, pd.DataFrame({"a": [1, np.inf]}), 5]
)
def test_bad_python_input(data):
    with pytest.raises(InputError):
        as_readings(data)


def test_wide_frame_in_a_zone_keeps_the_repeated_hour():
    index = pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"a": [1.0, 2, 3, 4]}, index=index)
    before = frame.copy()
    readings = as_readings(frame)
    assert set(np.diff(readings.times)) == {timedelta(hours=1)}
    readings.values[:] = 0
    assert frame.equals(before)


def test_the_times_of_foreign_tags_are_not_periods(tmp_path):
    path = tmp_path / "readings.csv"
    path.write_text("time,tag,value\n0,x,1\n1,a,5\n1,x,2\n2,x,3\n3,a,Bad Input\n4,a,6\n")
    with pytest.warns(DataWarning, match="Bad Input"):
        readings = read_readings(path, known=["a"])
    assert readings.times == (1, 3, 4)
    np.testing.assert_equal(readings.values[:, readings.tags.index("a")], [5, np.nan, 6])
