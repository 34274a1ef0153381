"""What historians and laboratories export: layouts, qualities, units and uncertainties."""

import bz2
import gzip
import lzma
import re
import sys

import pandas as pd
import pytest
from pytest import approx
from reading_support import CELLS, SPLIT, read

import dr_pyomo as dr
from dr_pyomo.files import grids
from dr_pyomo.files.readings import context_for, read_table
from dr_pyomo.files.readings.detection import detect
from dr_pyomo.files.readings.records import read_records

NAN = float("nan")
A, B = "2026-03-14 06:00:00", "2026-03-14 07:00:00"
TIMES = {"A": A, "B": B}


def long(head, row, good="", bad="", scale=1):
    """FI1 reads 100 and 102, and FI2 reads 60 and then a bad 57."""
    cells = [
        ("FI1", A, 100, good),
        ("FI1", B, 102, good),
        ("FI2", A, 60, good),
        ("FI2", B, 57, bad),
    ]
    rows = [row.format(tag=tag, t=t, v=v * scale, q=q) for tag, t, v, q in cells]
    return "\n".join([head, *rows])


def check(found, last):
    assert [time[:19] for time in found.times] == [A, B]
    assert found["FI1"] + found["FI2"] == approx([100, 102, 60, last], nan_ok=True)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Data Source,Time,Value", r"\\PISRV\{tag},{t},{v}"),
        ("NAME,IP_TREND_TIME,IP_TREND_VALUE", "{tag},{t}.0,{v}"),
        ('"VarName";"TimeString";"VarValue";"Time_ms"', '"{tag}";"{t}";{v},0;46095250000,0'),
        ("tagpath,t_stamp,floatvalue", "[default]Area/{tag},{t},{v}"),
        ("sep=;\nSeries;Time;Value", "{tag};{t};{v}"),
        (
            "#group,false,false,true,false,false,true,true\n#default,_result,,,,,,\n"
            ",result,table,_start,_time,_value,_field,_measurement",
            ",,0,2026-03-14T00:00:00Z,{t}Z,{v},{tag},flow",
        ),
        (",result,table,_time,_value,_field,_measurement,id", ",,0,{t}Z,{v},value,flow,{tag}"),
        ("Items.Name,Items.Timestamp,Items.Value", "{tag},{t},{v}"),
        ("Series,Time,Value", "flow.mean {{tag: {tag}}},{t},{v}"),
        ("Sampled,Where,Result", "{t},{tag},{v}"),
        ("Where,Logged,Value", "{tag},{t},{v}"),
        ("tag,time,value,quantity,average", "{tag},{t},{v},7,8"),
        ("tag time value", "{tag} {t} {v}"),
        ("Tag Name    Date  Time  Value", "{tag}  {t}   {v}"),
    ],
)
def test_long_layouts(tmp_path, head, row):
    check(read(tmp_path, long(head, row)), 57)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("DataQuality", "Good", "Bad"),
        ("Confidence", "100", "0"),
        ("Percent Good", "100.0", "35"),
        ("Validity", "1", "0"),
        ("Questionable", "False", "True"),
        ("quality", "192", "24"),
        ("quality", "0xC0", "0x40"),
        ("quality", "0x000000C0", "0x00000000"),
        ("quality", "216", "0"),
        ("quality", "192 (Good)", "0 (Bad)"),
        ("status", "0x00000000", "0x80000000"),
        ("status", "0x00960000", "0x40920000"),
        ("StatusCode", "0", "2150760448"),
        ("StatusCode", "0", "-2147483648"),
        ("StatusCode", "GoodLocalOverride", "UncertainLastUsableValue"),
        ("IP_TREND_QSTATUS", "Good", "Suspect"),
        ("status", "Authorised", "Rejected"),
        ("status", "Final", "Preliminary"),
        ("Any heading", "Good (Non-specific)", "Bad_Stale"),
    ],
)
def test_qualities(tmp_path, heading, good, bad):
    found = read(tmp_path, long(f"tag,time,value,{heading}", "{tag},{t},{v},{q}", good, bad))
    check(found, NAN)
    assert f'1 reading of FI2 left unmeasured: "quality {bad}"' in found.warnings
    assert ("--good" in found.warnings) == (bad in ("35", "Preliminary"))


def test_a_vendors_other_headings_settle_what_zero_means(tmp_path):
    text = long("TagName,DateTime,Value,Quality,QualityDetail", "{tag},{t},{v},{q},192", 0, 1)
    check(read(tmp_path, text), NAN)


@pytest.mark.parametrize(
    ("good", "bad", "declared"), [(0, 2, 0), (1, 0, "1"), ("A", "X", ["a"]), (85, 40, ">=80")]
)
def test_codes_that_must_be_declared(tmp_path, good, bad, declared):
    text = long("NAME,TS,VALUE,STATUS", "{tag},{t},{v},{q}", good, bad)
    with pytest.raises(dr.InputError, match=":2: the quality.*--good"):
        read(tmp_path, text)
    check(read(tmp_path, text, good=declared), NAN)


@pytest.mark.parametrize(
    ("top", "good", "bad"),
    [
        ("time,FI1,FI1.Good,FI2,FI2.Good", "True", "False"),
        ("time,FI1,FI1_Q,FI2,FI2_Q", "192", "0"),
        ("time,FI1,Quality (FI1),FI2,Quality (FI2)", "Good", "Bad"),
        ("time,FI1.Value,FI1.StatusCode,FI2.Value,FI2.StatusCode", "0x00000000", "0x80000000"),
        ("time,FI1,Status,FI2,Status", "OK", "Fault"),
        ("time,FI1,,FI2,", "Good", "Bad"),
        (",FI1,,FI2,\nTime,Value,Quality,Value,Quality", "Good", "Bad"),
    ],
)
def test_qualities_in_wide_files(tmp_path, top, good, bad):
    check(read(tmp_path, f"{top}\n{A},100,{good},60,{good}\n{B},102,{good},57,{bad}"), NAN)


@pytest.mark.parametrize(
    "text",
    [
        "Units,t/d,t/d\nTimestamp,FI1,FI2\n{A},2400,1440\n{B},2448,1368",
        "Report\n,[t/d],[t/d]\n,Feed,Top\ntime,FI1,FI2\n{A},2400,1440\n{B},2448,1368",
        "Name,FI1,FI2\nZero,0,0\nSpan,5000,5000\nEng Units,t/d,t/d\n{A},2400,1440\n{B},2448,1368",
        'time,FI1 t/d,"FI2, kg/h"\n{A},2400,60000\n{B},2448,57000',
        "time,FI1,FI2\n{A},2400,1440\n{B},2448,1368\nUnit,t/d,t/d\n",
        long("tag,time,Value in t/d", "{tag},{t},{v}", scale=24),
        "time,FI1 in t/d,FI2_kg/h\n{A},2400,60000\n{B},2448,57000",
        "time,FI1,unit,FI2,unit\n{A},2400,t/d,60,t/h\n{B},102,t/h,57,t/h",
        "time,FI1,,FI2,\n{A},2400,t/d,60,t/h\n{B},2448,t/d,57,t/h",
        "time,FI1,FI2,FI1 UOM\n{A},2400,60,t/d\n{B},2448,57,t/d",
        "time,FI1,FI2,Unit\n{A},2400,1440,t/d\n{B},2448,1368,t/d",
        "time,FI1,FI2\n{A},2400 t/d,60t/h\n{B},102 t/h,57000 kg/h",
        "time;FI1;FI2\n{A};2.400,0 t/d;60,0 t/h\n{B};2.448,0 t/d;57,0 t/h",
        "time,FI1 (t/d),FI2\n{A},2400,60\n{B},102 t/h,57 t/h",
        long("Name,Timestamp,Value,UnitsAbbreviation", "{tag},{t},{v},t/d", scale=24),
        long("tag,time,value,Dimension", "{tag},{t},{v},t/d", scale=24),
        long("tag,time,value", "{tag},{t},{v} t/d", scale=24),
        long(",,t/d\ntag,time,value", "{tag},{t},{v}", scale=24),
    ],
)
def test_units_wherever_they_stand(tmp_path, text):
    check(read(tmp_path, text.format(**TIMES)), 57)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("All flows in t/d\ntime,FI1,FI2\n{A},1,2", 'description mentions "t/d"'),
        ("Unit:,kg/h\ntime,FI1,FI2\n{A},1,2", 'description mentions "kg/h"'),
        ("Flows (in thousands)\ntime,FI1,FI2\n{A},1,2", 'description mentions "in thousands"'),
        ("time,FI1,FI2\n,Feed (t/d),Top\n{A},1,2", 'description mentions "t/d"'),
        ("time,FI1,FI2\n,MTPA,MTPA\n{A},1,2", ':2: the "MTPA" under'),
        ("time,FI1,FI2\nFactor,10,1\n{A},1,2", ':2: the row "Factor"'),
        ("tag,value,Checked\nFI1,1,N\nFI2,2,Y", '"Checked".*--columns'),
        ("tag,value,tolerance\nFI1,1,3\nFI2,2,3", '"tolerance".*--coverage'),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, text, warning):
    found = read(tmp_path, text.format(**TIMES))
    assert re.search(warning, found.warnings)
    assert found["FI1"] + found["FI2"] == [1, 2] and found.readings.sigmas is None


def test_a_title_in_the_plants_unit_needs_no_word(tmp_path):
    assert not read(tmp_path, f"Flows in t/h, made in Hull\ntime,FI1,FI2\n{A},1,2").warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,FI1\n{A},100\n{B},2448 t/d", ":2: the unit .* is missing"),
        ("time,FI1\n{A},100 t/h\n{B},100 m3/h", "one unit for a tag"),
        ("time,FI1\n{A},1.2 K", "cannot be converted"),
        ("time,FI1\n{A},10O", "not a finite number"),
        ("time,FI1\n{A},103 ± 2", "--coverage"),
        ("tag,value,sigma (rel)\nFI1,100,0.02", "fractions or percentages"),
        ("tag,value,sigma (max)\nFI1,100,2", "--coverage"),
        ("tag,avg,flow\nFI1,1,2", "two value columns.*--columns"),
        ("FI1 FI2\n1 2\n3\n5 6", ":3: there are 1 cells for 2 headings"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(dr.InputError, match=message):
        read(tmp_path, text.format(**TIMES))


def test_flags_after_numbers_and_a_colon_for_none(tmp_path):
    text = "time,FI1,FI2\n1,100 p,:\n2,102e,: c\n3,104 B,62*\n4,106 t/h e,>99"
    found = read(tmp_path, text)
    assert found["FI1"] + found["FI2"] == approx(
        [100, 102, NAN, 106, NAN, NAN, 62, NAN], nan_ok=True
    )
    assert "4 readings of FI1 and FI2 used in spite of a flag" in found.warnings
    assert '"flag B" (1)' in found.warnings and "--good" in found.warnings
    assert read(tmp_path, text, good="B")["FI1"] == [100, 102, 104, 106]


@pytest.mark.parametrize(
    ("heading", "cell", "options"),
    [
        ("sigma (95%)", "3.92", {}),
        ("U95", "3.92", {}),
        ("U_95 (t/h)", "±3.92", {}),
        ("95% CI", "3.92", {}),
        ("± (95 %)", "3.92", {}),
        ("Half Width Confidence Interval", "3.92", {}),
        ("uncertainty (k=2)", "4", {}),
        ("Expanded uncertainty", "4", {}),
        ("2σ", "4", {}),
        ("sigma (3 sigma)", "6", {}),
        ("standard uncertainty", "2", {}),
        ("sigma (abs)", "2", {}),
        ("U95 (%)", "1.96", {}),
        ("U95", "1.96%", {}),
        ("RSD", "1", {}),
        ("sigma %", "1", {}),
        ("tolerance", "6", {"coverage": 3}),
        ("sigma", "3.92", {"coverage": "95%"}),
        ("U95", "3.92", {"coverage": 3}),
        ("Band", "3.92", {"columns": {"Band": "U95"}}),
    ],
)
def test_uncertainties_become_one_sigma(tmp_path, heading, cell, options):
    texts = [f"tag,value (t/h),{heading}\nFI1,200,{cell}"]
    texts += [f"time,FI1 (t/h),FI1 {heading}\n1,200,{cell}"] * ("columns" not in options)
    for text in texts:
        readings = read(tmp_path, text, **options).readings
        sigma = readings.sigmas if readings.percents is None else 2 * readings.percents
        assert sigma.item() == approx(2)


def test_an_uncertainty_in_the_values_cell(tmp_path):
    readings = read(tmp_path, "tag,value\nFI1,4800 ± 96 t/d", coverage=2).readings
    assert (readings.values.item(), readings.sigmas.item()) == approx((200, 2))


@pytest.mark.parametrize(
    "text",
    [
        "stream,flow,Cu (%)\nfeed,400,1.34\ntails,,0.1",
        "Sample,Cu %,Rate (t/h),Fe %\nFeed,1.34,400,30\nTails,0.1,,28",
        "stream,value,Cu\n,t/h,ppm\nfeed,400,13400\ntails,,1000",
        "tag,sign,value,unit\nfeed,,400,\nFeed Cu,=,1.34,%\ntails.Cu,<,0.2,%",
        "Product,flow,Cu\nfeed,400,1.34%\ntails,,1000 ppm",
        "Sample Point,Analyte,Result,Units,Status\nfeed,flow,400,t/h,\nfeed,Cu,1.34,%,Approved\n"
        "feed,Fe,30,%,Final\ntails,Cu,1000000,ppb,Authorised",
    ],
)
def test_tables_of_assays(tmp_path, text):
    found = read(tmp_path, text, CELLS)
    assert found["feed"] + found["Feed Cu"] + found["tails.Cu"] == approx([400, 0.0134, 0.001])


@pytest.mark.parametrize("unit", ["", ', unit: "%"', ", unit: g/t"])
def test_an_assay_may_change_its_unit(tmp_path, unit):
    text = "time,tag,value,sigma,unit\n1,Feed Cu,1.34,0.02,%\n2,Feed Cu,9000,100,ppm"
    found = read(tmp_path, text, CELLS.replace("sigma: 2%", f"sigma: 2%{unit}"))
    assert found["Feed Cu"] == approx([0.0134, 0.009])
    assert found.readings.sigmas.ravel() == approx([2e-4, 1e-4])


def test_concentrations_go_with_flows_by_volume(tmp_path):
    text = "stream,flow,Cu\nfeed,400,12 MG/L\ntails,,300 µg/l"
    found = read(tmp_path, text, CELLS.replace("t/h", "m3/h"))
    assert found["Feed Cu"] + found["tails.Cu"] == approx([12e-6, 3e-7]) and not found.warnings
    assert (
        "1 kg" in read(tmp_path, text.replace("µg/l", "ppb"), CELLS.replace("t/h", "MGD")).warnings
    )
    with pytest.raises(dr.InputError, match="needs flows by volume"):
        read(tmp_path, text, CELLS)


@pytest.mark.parametrize(
    "top",
    [",FI1,,FI2", "FI1,,FI2,", "FI1,,FI2", "FI1 Time,FI1 ValueY,FI2 Time,FI2 ValueY"]
    + ["Time,FI1,Time,FI2", "FI1,,FI2,\nTimestamp,Value,Timestamp,Value"],
)
def test_each_tag_with_its_own_times(tmp_path, top):
    found = read(tmp_path, f"{top}\n{A},100,{B},57\n{B},102,,")
    assert found.times == [A, B]
    assert found["FI1"] + found["FI2"] == approx([100, 102, NAN, 57], nan_ok=True)


def test_declared_columns(tmp_path):
    text = long("Pt,Logged,Made,Net (t/d),Chk", "{tag},{t},2020-01-01,{v},{q}", "J", "N", 24)
    with pytest.raises(dr.InputError, match="--columns HEADING=value"):
        read(tmp_path, text)
    columns = {"Net": "value", "Logged": "time", "5": "quality", "made": "ignore"}
    check(read(tmp_path, text, columns=columns, good="J"), NAN)
    wide = f"time,Feed rate,FI2\n{A},100,60\n{B},102,57"
    check(read(tmp_path, wide, columns="Feed rate=FI1"), 57)
    with pytest.raises(dr.InputError, match='read as "FI9", which is no role'):
        read(tmp_path, wide, columns="Feed rate=FI9")
    assert 'Did you mean "Feed rate"' in read(tmp_path, wide, columns="Feed rat=FI1").warnings


def test_two_paths_with_one_ending_are_not_guessed_at(tmp_path):
    found = read(tmp_path, "tag,value\nNorth/FI1,1\nSouth/FI1,2\nNorth/FI2,3")
    assert found.readings.tags == ("FI2",) and "North/FI1 " in found.warnings


PLAIN = long("tag,time,value", "{tag},{t},{v}")


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files(tmp_path, packer):
    packed = packer.compress(PLAIN.encode())
    check(read(tmp_path, packed, name="readings.csv.gz"), 57)
    with pytest.raises(dr.InputError, match="cut short"):
        read(tmp_path, packed[:-12], name="readings.csv.gz")


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"FI1": [100, 102], "FI2": [60, -9999.0]}, pd.to_datetime([A, B]))
    for table in (frame, frame.reset_index(names="when")):
        check(read(tmp_path, table.to_parquet(), name="readings.parquet"), NAN)
    with pytest.raises(dr.InputError, match="damaged"):
        read(tmp_path, frame.to_parquet()[:-20], name="readings.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(dr.InputError, match=r"dr-pyomo\[parquet\]"):
        read(tmp_path, None)


def records(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    context = context_for(None, (), options)
    table = read_table(tmp_path / "table.csv", context)
    return read_records(table, detect(table, context), context)


def test_records_hold_gauges(tmp_path):
    found = records(tmp_path, f"time,tank,level (mm),density\n{A},T1,9000,850.5\n{A},T2,700,740.1")
    values = {found.tags[tag]: value for tag, value in zip(found.tag, found.parts[0], strict=True)}
    assert values == {"T1.level": 9000, "T2.level": 700, "T1.density": 850.5, "T2.density": 740.1}
    assert found.units == {"T1.level": "mm", "T2.level": "mm"}


def test_records_hold_tickets(tmp_path):
    text = f"ticket,from,to,start,end,quantity (t)\n007,T1,T2,{A},{B},25\nB8,T2,ship,{A},{B},"
    columns = {"ticket": "tag", "start": "time"} | dict.fromkeys(["from", "to", "end"], "ignore")
    found = records(tmp_path, text, columns=columns)
    assert found.tags == ["007", "B8"] and found.parts[0] == approx([25, NAN], nan_ok=True)
    assert [found.details[key][1] for key in ("from", "to", "end")] == ["T2", "ship", B]
    assert found.place(1) == "table.csv:3"


ODD_ROWS = {
    1100: "",
    1200: "# checked",
    1300: "time{0}FI1{0}FI2{0}note",
    1400: "{1}{0}Bad Input{0}-9999{0}",
    1500: '{1}{0}"7 t/h"{0}{0}"two\nlines"',
    1600: "{1}{0}5",
    1700: "{1}{0}NaN{0}True{0}",
    1999: "Total{0}1{0}2{0}",
}


@pytest.mark.parametrize(("delimiter", "mark", "ending"), [(",", ".", "\n"), (";", ",", "\r\n")])
def test_a_long_file_is_read_like_a_short_one(tmp_path, monkeypatch, delimiter, mark, ending):
    stamps = pd.date_range("2026-01-12", periods=2000, freq="min").strftime("%d/%m/%Y %H:%M")
    rows = [f"{t}{delimiter}{k}{mark}25{delimiter}{k % 7}{delimiter}" for k, t in enumerate(stamps)]
    for k, row in ODD_ROWS.items():
        rows[k] = row.format(delimiter, stamps[k])
    text = ending.join([ODD_ROWS[1300].format(delimiter), *rows])
    whole = read(tmp_path, text)
    monkeypatch.setattr(grids, "LONG_TEXT", 1000)
    pieces = read(tmp_path, text)
    assert pieces.times == whole.times and pieces.times[-1] == "2026-01-13 09:18:00"
    assert pieces.warnings == whole.warnings and "readings.csv:1603" in whole.warnings
    assert pieces["FI1"] + pieces["FI2"] == approx(whole["FI1"] + whole["FI2"], nan_ok=True, abs=0)
    assert pieces["FI1"][-1] == 1998.25
    for wrong, message in (
        ("inf", "not a finite"),
        ("1O", "not a finite"),
        (delimiter * 3 + "1", "more"),
    ):
        with pytest.raises(dr.InputError, match=f"readings.csv:1853: .*{message}"):
            read(tmp_path, text.replace(f"1850{mark}25", wrong))


@pytest.mark.parametrize(
    "text",
    [
        ",time,tag,value\n0,{A},FI1,1\n1,{A},FI2,2",
        "time,FI1,Calibration date,FI2\n{A},1,2020-01-01,2",
        "Date,FI1,Hour,FI2\n2026-03-14,1,06:00,2",
        "time,FI1,FI2,Status\n{A},1,2,Running",
        "time,FI1,FI2,sigma\n{A},1,2,3",
        "time,tag,value,Line\n{A},FI1,1,feed\n{A},FI2,2,top\n{A},FI9,3,feed",
        "time,name,FI1,FI2\n{A},feed,1,2",
        "time,FI1,FI2,location,value\n{A},1,2,top,7",
        "time,FI1,FI2\n,1st stage,2nd stage\n{A},1,2",
        "time,tag,value,result,rate,test\n{A},FI1,1,ok,5,flow\n{A},FI2,2,ok,6,flow",
    ],
)
def test_other_columns_change_nothing(tmp_path, text):
    found = read(tmp_path, text.format(**TIMES))
    assert found.times == [A] and found["FI1"] + found["FI2"] == [1, 2]
    assert found.readings.sigmas is None


def test_a_plant_with_the_names_of_roles(tmp_path):
    plant = SPLIT.replace("FI1", "result").replace("FI2", "sample")
    found = read(tmp_path, f"time,result,sample\n{A},1,2", plant)
    assert found["result"] + found["sample"] == [1, 2]


def test_spaces_in_titles_and_times_do_not_make_commas_decimal_marks(tmp_path):
    titles = "# Exported: 2025-01-02\n# Source: historian\n"
    rows = "".join(f"2026-03-14 0{k}:00,10{k}.5,60.25\n" for k in range(3))
    assert read(tmp_path, f"{titles}time,FI1,FI2\n{rows}")["FI1"] == [100.5, 101.5, 102.5]
