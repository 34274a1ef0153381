"""Times, averages, counters and the other things that a plant or an option declares."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx
from reading_support import AMOUNTS, CELLS, SPLIT, TANK, read, write_case
from typer.testing import CliRunner

import dr_pyomo as dr
from dr_pyomo.cli import app
from dr_pyomo.plant.reading_rules import ReadingRules

NAN = float("nan")


def same(values):
    return approx(values, nan_ok=True)


def day(*rows, head="time,FI1"):
    return "\n".join([head, *(f"2026-03-14 {row}" for row in rows)])


@pytest.mark.parametrize(
    ("head", "cells", "time", "options"),
    [
        ("Date,Hour", "14/03/2026,24", "2026-03-15 00:00:00", {}),
        ("Hour Ending,Date", "6,20260314", "2026-03-14 06:00:00", {}),
        ("Date,Time", "2026-03-14,0630", "2026-03-14 06:30:00", {}),
        ("Year,Month,Day,Hour", "2026,3,14,6", "2026-03-14 06:00:00", {}),
        ("time", "14/03/26 06", "2026-03-14 06:00:00", {"dates": "dmy"}),
        ("t_stamp", "Sat Mar 14 06:00:00 CET 2026", "2026-03-14 06:00:00+01:00", {}),
        ("time", "Sat Mar 14 2026 06:00:00 GMT+0100 (CET)", "2026-03-14 06:00:00+01:00", {}),
        ("time", "14-giu-2026 06:00", "2026-06-14 06:00:00", {}),
        ("time", "14 out 2026", "2026-10-14 00:00:00", {}),
        ("time", "Oct-67", "1967-10-01 00:00:00", {}),
        ("row,Logged", "5001,2026-03-14 06:00", "2026-03-14 06:00:00", {}),
        ("time", "1773468000000", "2026-03-14 06:00:00+00:00", {}),
        ("time", "1773468000000000000", "2026-03-14 06:00:00+00:00", {}),
        ("time", "1773468000", "2026-03-14 06:00:00+00:00", {"dates": "epoch"}),
        ("time", "1773468000", "2026-03-14 01:00:00-05:00", {"timezone": "America/Chicago"}),
        ("time", "46095.25", "2026-03-14 06:00:00", {"dates": "excel"}),
        ("Time (UTC)", "2026-03-14 06:00", "2026-03-14 11:30:00+05:30", {"timezone": "+05:30"}),
    ],
)
def test_times(tmp_path, head, cells, time, options):
    assert read(tmp_path, f"{head},FI1\n{cells},1.5", **options).times == [time]


@pytest.mark.parametrize(
    ("head", "start", "step"),
    [("time", 1773468000, 900), ("time", 1773468000000, 900_000), ("time (min)", 0, 15)],
)
def test_numbers_as_times_give_a_tank_its_period(tmp_path, head, start, step):
    rows = [f"{start + k * step},100,60,{500 + 10 * k}" for k in range(3)]
    plant, table = dr.load(write_case(tmp_path, TANK, "\n".join([f"{head},fill,draw,LI1", *rows])))
    history = dr.reconcile_history(plant, table)
    assert history.findings.empty and list(history.values["T1.change"]) == approx([40] * 3)


@pytest.mark.parametrize(("unit", "gain"), [("gpm", 30_000), ("cfs", 1.8e6), ("t h-1", 500)])
def test_rates_with_no_slash(tmp_path, unit, gain):
    text = day(
        *(f"0{k}:00,1500,1000,{(3 + k) * gain}" for k in range(3)), head="time,fill,draw,LI1"
    )
    history = dr.reconcile_history(*dr.load(write_case(tmp_path, TANK.replace("t/h", unit), text)))
    assert history.findings.empty and list(history.values["T1.change"]) == approx([500] * 3)


def test_a_unit_that_may_be_a_rate_is_pointed_out(tmp_path):
    text = day("00:00,1,1,5", "01:00,1,1,5", head="time,fill,draw,LI1")
    assert "taken as an amount" in read(tmp_path, text, TANK.replace("t/h", "ktpa")).warnings
    assert not read(tmp_path, text, TANK.replace("t/h", "bbl")).warnings


def test_an_average_is_weighted_by_time(tmp_path):
    rows = ["06:00,FI1,100", "06:45,FI1,104", "07:30,FI1,Bad", "07:45,FI1,110", "06:10,FI2,60"]
    found = read(tmp_path, day(*rows, "07:15,FI2,64", head="time,tag,value"), average="1h")
    assert found.times == ["2026-03-14 06:00:00", "2026-03-14 07:00:00"]
    assert found["FI1"] + found["FI2"] == approx([101, 106, 60, 63])


def test_averages_against_a_sample_each_second(tmp_path):
    random = np.random.default_rng(0)
    seconds = np.sort(random.choice(6 * 3600, 300, replace=False))
    series = pd.Series(random.normal(100, 5, 300), pd.to_datetime(seconds, unit="s"), name="FI1")
    every = series.reindex(pd.date_range("1970", periods=6 * 3600, freq="s")).ffill()
    found = read(tmp_path, series.sample(frac=1, random_state=0).to_csv(), average="30min")
    assert found["FI1"][:-1] == approx(list(every.resample("30min").mean())[:-1], rel=1e-12)


def test_samples_that_share_a_stamp(tmp_path):
    text = day("01:00,100.5", "01:00,101.5", "02:00,102.5", "02:00,103.5")
    with pytest.raises(dr.InputError, match="--average"):
        read(tmp_path, text)
    assert read(tmp_path, text, average="1h")["FI1"] == [101, 103]


def test_periods_that_the_samples_do_not_cover(tmp_path):
    rows = ["00:00,1,1e20", "00:30,1,1", "01:00,2,Bad", "01:40,2,2", "04:00,3,3", "04:30,3,"]
    found = read(tmp_path, day(*rows, "05:00,9,9", "05:01,9,9", head="time,FI1,FI2"), average="1h")
    assert found["FI1"][:3] + found["FI2"][1:3] == same([1, 2, 3, NAN, 3])
    assert "for want of samples: 2 periods, from 2026-03-14 02:00" in found.warnings
    assert "do not cover them: FI2 (1)" in found.warnings
    minutes = pd.DataFrame({"FI1": 1.0}, pd.date_range("2026-03-14", "2026-03-15", freq="min"))
    assert read(tmp_path, minutes.to_csv(), average="1d").times == ["2026-03-14 00:00:00"]


def test_a_period_that_is_only_partly_read_is_pointed_out(tmp_path):
    text = day("06:00,1,", "06:20,1,", "06:40,1,7", "07:00,1,", "07:20,1,", head="time,FI1,FI2")
    found = read(tmp_path, text, average="1h")
    assert found["FI2"] == [7, 7] and "part of them: FI1 (1) and FI2 (2)" in found.warnings
    assert "carried over: FI2 (1)" in found.warnings
    found = read(tmp_path, text, AMOUNTS, average="1h", sums="FI1,FI2", blank="zero")
    assert found["FI1"] + found["FI2"] == [3, 2, 7, 0] and "part of them: FI1 (1)" in found.warnings


def test_a_stock_is_read_off_and_not_averaged(tmp_path):
    index = pd.date_range("2026-03-14", periods=19, freq="10min")
    fill = np.repeat([100.0, 160, 70, 70], 6)[:19]
    level = 500 + np.append(0, np.cumsum(fill - 60)[:-1]) / 6
    text = pd.DataFrame({"fill": fill, "draw": 60, "LI1": level}, index).to_csv()
    with pytest.warns(dr.DataWarning, match="1 period"):
        plant, table = dr.load(write_case(tmp_path, TANK, text), average="1h")
    assert list(table.LI1) == approx([540, 640, 650])
    assert dr.reconcile_history(plant, table).findings.empty


def test_days_follow_the_local_clock(tmp_path):
    index = pd.date_range("2026-10-24 06:00", periods=49, freq="h", tz="Europe/Berlin")
    for stamps in (index, index.tz_localize(None), index.tz_convert("UTC")):
        text = pd.DataFrame({"FI1": 1, "FI2": 2}, stamps).to_csv()
        rules = {"timezone": "Europe/Berlin", "sums": "FI1,FI2"}
        found = read(tmp_path, text, AMOUNTS, average="1d from 06:00", **rules)
        assert found.times == ["2026-10-24 06:00:00+02:00", "2026-10-25 06:00:00+01:00"]
        assert found["FI1"] == [25, 24]
        assert read(tmp_path, text, AMOUNTS, average="1h", **rules)["FI1"] == [1] * 49
        assert read(tmp_path, text, AMOUNTS, average="month", **rules)["FI2"] == [98]
    naive = pd.DataFrame({"FI1": 1}, index.tz_localize(None)).to_csv()
    assert "--timezone" in read(tmp_path, naive, average="1h").warnings
    with pytest.raises(dr.InputError, match=":2: the clocks .* skipped"):
        read(tmp_path, "time,FI1\n2026-03-29 02:30,1", timezone="Europe/Berlin")


def test_amounts_are_not_averaged_in_silence(tmp_path):
    assert "--sums" in read(tmp_path, day("06:00,1", "06:30,1"), AMOUNTS, average="1h").warnings


COUNTS = day(
    "00:00,999800,500", "00:30,999900,600", "01:00,0,700", "01:30,100,800", head="time,FI1,FI2"
)


def test_counters(tmp_path):
    assert "FI1 and FI2 only rise" in read(tmp_path, COUNTS, AMOUNTS).warnings
    found = read(tmp_path, COUNTS, AMOUNTS, counters={"FI1": 1e6, "FI2": None})
    assert found["FI1"] + found["FI2"] == [100] * 6 and not found.warnings
    assert found.times[0] == "2026-03-14 00:30:00"
    found = read(tmp_path, COUNTS, counters="FI1,FI2")
    assert found["FI1"] == [200] * 3 and "roll over at 1000000" in found.warnings
    assert read(tmp_path, COUNTS, counters="FI1,FI2", average="1h")["FI1"] == [200]
    in_kg = COUNTS.replace("FI2", "FI2 (kg)")
    assert read(tmp_path, in_kg, counters="FI1,FI2")["FI2"] == approx([0.2] * 3)
    with pytest.raises(dr.InputError, match='Did you mean "FI1"'):
        read(tmp_path, COUNTS, counters="FI11")


@pytest.mark.parametrize("rollover", [None, 1e6])
def test_a_counter_that_is_reset_or_missed_gives_no_amount(tmp_path, rollover):
    text = "time,FI1,FI2\n" + "\n".join(
        f"{k},{count},1" for k, count in enumerate([5000, 5100, 30, 130, "", 330, 430])
    )
    found = read(tmp_path, text, AMOUNTS, counters={"FI1": rollover})
    assert found["FI1"] == same([NAN, 100, NAN, 100, NAN, NAN, 100])
    assert "falls from 5100 to 30" in found.warnings


def test_a_ramp_is_no_counter(tmp_path):
    ramp = "time,FI1,FI2\n" + "\n".join(f"{k},{100 + k},{100.5 + k}" for k in range(12))
    assert not read(tmp_path, ramp).warnings


def test_tickets(tmp_path):
    text = "time,tag,value,sigma,ticket\n1,FI1,25,3,BOL-1\n1,FI1,25,4,BOL-2\n1,FI2,50,1,"
    found = read(tmp_path, text.replace(",4,", ",3,"), AMOUNTS)
    assert found["FI1"] == [25] and "(BOL-1 and BOL-2)" in found.warnings
    found = read(tmp_path, text, AMOUNTS, sums=["FI1"])
    assert found["FI1"] == [50] and list(found.readings.sigmas[0]) == [5, 1]
    assert np.isnan(read(tmp_path, text.replace("25,4", "Bad,4"), AMOUNTS, sums="FI1")["FI1"])


def test_a_blank_delivery(tmp_path):
    plant = TANK.replace("t/h", "l").replace("1%}, draw", "0.3% + 1}, draw").replace(" 1%", " 0.2%")
    text = "time,fill,draw,LI1\n1,,3000,13000\n2,,3000,9850\n3,15000,3000,21850\n4,Bad,3000,"
    assert "--blank" in read(tmp_path, text, plant).warnings
    assert "--blank" not in read(tmp_path, text, plant, blank={"fill": "missing"}).warnings
    for blank in ("zero", "fill=zero", {"fill": "zero"}):
        found = read(tmp_path, text, plant, blank=blank)
        assert found["fill"] == same([0, 0, 15000, NAN]) and np.isnan(found["LI1"][3])
    with pytest.warns(dr.DataWarning):
        second = dr.reconcile_history(*dr.load(tmp_path, blank="zero"))[1]
    assert abs(second.findings["size"].item()) == approx(150, abs=1)


def test_missing_value_codes(tmp_path):
    text = "time,FI1,FI2\n1,100,-9999\n2,-999.25,60\n3,9999,-1"
    found = read(tmp_path, text)
    assert found["FI1"] + found["FI2"] == same([100, NAN, 9999, NAN, 60, -1])
    assert "--missing none" in found.warnings and 'missing-value code: "9999"' in found.warnings
    found = read(tmp_path, text, missing=[9999, -1])
    assert found["FI1"] + found["FI2"] == same([100, NAN, NAN, NAN, 60, NAN])
    found = read(tmp_path, text, missing="none, -1")
    assert found["FI1"] + found["FI2"] == same([100, -999.25, 9999, -9999, 60, NAN])


def test_a_tank_may_really_fall_by_999(tmp_path):
    plant = TANK + "  T1.change: {sigma: 1}\n"
    found = read(tmp_path, "time,T1.change\n1,-999\n2,1200\n3,-99999", plant)
    assert found["T1.change"] == same([-999, 1200, NAN]) and "--missing CODE" in found.warnings


@pytest.mark.parametrize(
    ("rule", "value", "sigma"),
    [(None, 0.5, 12**-0.5), ("zero", 0, 3**-0.5), ("limit", 1, 3**-0.5), ("missing", NAN, NAN)],
)
def test_detection_limits(tmp_path, rule, value, sigma):
    text = "time;tails.Cu (%)\n1;<0,01\n2;< 100 ppm\n3;n.d.\n4;0,2"
    found = read(tmp_path, text, CELLS, below_detection=rule, detection_limits={"tails.Cu": 0.01})
    assert found["tails.Cu"] == same([value * 1e-4] * 3 + [0.002])
    assert ("--below-detection" in found.warnings) == (rule is None)
    if rule != "missing":
        assert found.readings.sigmas.ravel() == same([sigma * 1e-4] * 3 + [NAN])
    assert "--detection-limits" in read(tmp_path, text, CELLS).warnings


RULES = """readings:
  columns: {Chk: quality}
  good: [0]
  missing: -1
  counters: {FI1: 1000000, FI2: }
  timezone: Europe/Berlin
"""
RULED = COUNTS.replace("FI2", "FI2,Chk").replace("00\n", "00,0\n").replace(",800", ",-1,0")


def test_the_plants_rules_hold_however_it_is_kept(tmp_path):
    with pytest.warns(dr.DataWarning, match='"-1"'):
        plant, table = dr.load(write_case(tmp_path, AMOUNTS + RULES, RULED))
    assert list(table.FI1) + list(table.FI2) == same([100] * 5 + [NAN])
    for name in ("again.yaml", "again.xlsx"):
        plant.save(tmp_path / name)
        with pytest.warns(dr.DataWarning):
            again, readings = dr.load(tmp_path / name)
        assert again == plant and readings.equals(table)
    assert dr.Flowsheet.from_networkx(plant.graph) == plant
    with pytest.warns(dr.DataWarning):
        for readings in (table, tmp_path / "readings.csv"):
            assert list(dr.reconcile_history(plant, readings).values.feed) == approx([100] * 3)
    with pytest.warns(dr.DataWarning, match="counters apply to files only"):
        dr.reconcile_history(plant, pd.DataFrame({"FI1": [1, 2], "FI2": [1, 2]}))


def test_faults_in_the_rules_have_their_place(tmp_path):
    with pytest.raises(dr.InputError, match='plant.yaml:13: .*Did you mean "Europe/Berlin"'):
        dr.load(write_case(tmp_path, SPLIT + RULES.replace("Berlin", "Berln"), None))
    with pytest.raises(dr.InputError, match='Did you mean "average"'):
        dr.Flowsheet(readings={"averge": "1h"})
    with pytest.raises(dr.InputError, match="(?s)--coverage is.*--average is"):
        read(tmp_path, COUNTS, coverage=95, average="5 parsecs")
    dr.Flowsheet(readings={"average": "1h"}).save(tmp_path / "x.xlsx")
    book = openpyxl.load_workbook(tmp_path / "x.xlsx")
    assert book["Plant"]["A3"].value == "readings.average"
    book["Plant"]["B3"] = "often"
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(dr.InputError, match='"Plant", row 3: .*average is "often"'):
        dr.load(tmp_path / "x.xlsx")


def test_every_rule_is_a_keyword_and_an_option():
    import inspect

    import typer

    assert set(ReadingRules._fields) < set(inspect.signature(dr.load).parameters)
    for name in ("reconcile", "check", "study"):
        options = {each.name for each in typer.main.get_command(app).commands[name].params}
        assert set(ReadingRules._fields) < options


def test_check_shows_how_the_file_was_read(tmp_path):
    text = "Daily log\nDatum;FI1 (t/d);FI1 Chk;FI2;FI2 U95;FI9\n"
    text += "13/03/26;2,5;0;2,5;1;7\n14/03/26;2,5;2;2,5;1;7"
    options = ["--columns", "FI1 Chk=FI1 quality", "--good", "0,3"]
    done = CliRunner().invoke(app, ["check", str(write_case(tmp_path, SPLIT, text)), *options])
    shown = [" ".join(line.split()) for line in done.stdout.splitlines()]
    for line in (
        "Datum time",
        "FI1 (t/d) value of FI1 t/d",
        "FI1 Chk quality of FI1",
        "FI2 value of FI2 t/h, as in the plant",
        "FI2 U95 1.96 sigmas of FI2",
        "FI9 not in the plant",
        "The dates are in the order day, month, year.",
        'The decimal mark is ",".',
        "Left out: 1 row above the headings.",
        'readings.csv: 1 reading of FI1 left unmeasured: "quality 2" (1).',
    ):
        assert line in shown
