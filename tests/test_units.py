import subprocess
import sys
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import FLOWSHEETS

import dr_pyomo as dr
from dr_pyomo.plant.units import conversion

POUND = 0.45359237


@pytest.mark.parametrize(
    ("spellings", "wanted", "factor"),
    [
        ("T/H, tph, TPH, t/hr, Te/h, tonnes per hour, t h-1, t·h⁻¹, metric ton/h", "kg/h", 1000),
        ("KG/HR, kg / h, Kg/Hr., kgph", "t/h", 1e-3),
        ("kg/s, KG/SEC", "t/h", 3.6),
        ("tpd, T/D, t/day", "t/h", 1 / 24),
        ("kt, KT, kT", "t", 1000),
        ("klb/h, KPPH", "t/h", POUND),
        ("short ton", "kg", 2000 * POUND),
        ("long tons", "kg", 2240 * POUND),
        ("m3/h, M3/HR, m³/h, m^3/h, m**3/h, kL/h", "l/min", 1000 / 60),
        ("bpd, bbl/d", "USgal/d", 42),
        ("bbl", "m3", 0.158987294928),
        ("Nm3/h, NM3/HR, Nm³/h", "Nm3/d", 24),
        ("ton/h", "TON/d", 24),
        ("%, wt%, wt %, % wt", "1", 0.01),
        ("g/t, ppm, mg/kg", "1", 1e-6),
        ("MW", "GJ/h", 3.6),
        ("kcal/h", "W", 1.163),
        ("MPa", "bar", 10),
        ("ppb, µg/kg, ug/kg", "1", 1e-9),
        ("mg/l, MG/L, g/m3, mg/L", "kg/l", 1e-6),
        ("cfs, ft3/s, cusecs", "m3/s", 0.3048**3),
        ("MGD, mgd", "m3/d", 3785.411784),
        ("gpm, GPM, gallons per minute, USgpm", "MGD", 1440e-6),
        ("gpm", "UKgal/min", 1),
        ("acre-feet, ac-ft, AF, acre ft", "ft3", 43560),
        ("kg/cm2, kgf/cm², KG/CM2, kg/cm2(a)", "kPa", 98.0665),
        ("bar(g), barg, bar g, BAR (G)", "kPa(g)", 100),
        ("kg/cm2g, kg/cm²(g)", "psig", 14.223343307),
        ("bar(a), bara, bar abs", "kPa", 100),
        ("Mmol", "mmol", 1e9),
        ("kJ/kg/K, kJ/(kg·K), kJ/kg °C, kJ/kg.degC", "Btu/lb/°F", 1 / 4.1868),
    ],
)
def test_spellings(spellings, wanted, factor):
    for spelling in spellings.split(", "):
        assert conversion(spelling, wanted) == approx((factor, 0), rel=1e-9), spelling


@pytest.mark.parametrize("celsius", ["°C", "degC", "DEG C", "℃", "ºC", "C", "degrees Celsius"])
def test_temperatures(celsius):
    assert conversion(celsius, "°F") == approx((1.8, 32))
    assert conversion("K", celsius) == approx((1, -273.15))


REFUSED = (
    "MT>t mt>t Mt>t Mt>mt ton>t tons/h>t/h Mg>kg MG>kg ML>l mW>MW Mlb/h>t/h gpm>m3/h Nm3/h>m3/h "
    "bar(g)>bar(a) kg/cm2g>bar MMOL>mol Mgal>m3 "
    "Nm3/h>Sm3/h m3/h>t/h t/h>t barg>bar %>t vol%>1 t/a>t/h t/m>t/h kn>kt °C>t kg/(t/h)>h mm3>m3"
)


@pytest.mark.parametrize("pair", REFUSED.split())
def test_doubtful_or_unlike_units_are_refused(pair):
    with pytest.raises(ValueError, match="cannot be converted"):
        conversion(*pair.split(">"))


PIECES = ["kg", "-1", "per", "deg", *"th/()°CFK%3^*.m1?²N "]
UNITS = st.lists(st.sampled_from(PIECES), max_size=6).map("".join) | st.text(max_size=8)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(UNITS, UNITS)
def test_any_two_texts_convert_there_and_back_or_are_refused(first, second):
    try:
        there = conversion(first, second)
    except ValueError as error:
        assert "cannot be converted" in str(error)  # noqa: PT017
    else:
        back = conversion(second, first)
        assert (7 * there.factor + there.offset) * back.factor + back.offset == approx(7)


def metered(plant_unit="t/h", **fields):
    plant = dr.Flowsheet(unit=plant_unit)
    plant.add_unit("pump")
    plant.add_stream("in", target="pump", sigma=1)
    plant.add_stream("out", source="pump")
    plant.add_meter("FI", **({"measures": "out", "sigma": 1000, "unit": "kg/h"} | fields))
    return plant


def in_units(**readings):
    return pd.DataFrame(
        [(tag, *r) for tag, r in readings.items()], columns=["tag", "value", "unit"]
    )


@pytest.mark.parametrize("method", ["wls", "likelihood", "extended-sv", "huber"])
@pytest.mark.parametrize(("own", "plain"), [(1000, 1), ("1% + 500", "1% + 0.5")])
def test_a_meters_unit_changes_nothing(method, own, plain):
    result = dr.reconcile(metered(unit=None, sigma=plain), {"in": 100, "FI": 102}, method)
    plant = metered(sigma=own)
    other = dr.reconcile(plant, {"in": 100, "FI": 102_000}, method)
    assert list(other.variables.value) == approx(list(result.variables.value))
    assert other.meters.reading["FI"] == approx(102)
    assert plant.meters["FI"].unit == "kg/h"


def outflow(plant, readings):
    return dr.reconcile(plant, readings, "wls").variables.value["out"]


def test_a_readings_sigma_a_limit_and_a_nominal_are_in_the_meters_unit():
    assert outflow(metered(), {"in": 100, "FI": (105_000, 2000)}) == approx(101)
    assert outflow(metered(limit=500), {"in": 100, "FI": 102_000}) == approx(101.5)
    assert outflow(metered(nominal=102_000), {"in": 100}) == approx(101)


def test_histories_studies_and_models_convert_once():
    table = pd.DataFrame({"in": [100, 50], "FI": [102e3, 54e3]})
    history = dr.reconcile_history(metered(), table, "wls")
    assert [result.variables.value["out"] for result in history] == approx([101, 52])
    model = dr.build_model(metered(), {"in": 100, "FI": 102e3})
    assert dr.solve(model).variables.value["out"] == approx(101)
    plain, asked = metered(unit=None, sigma=1), {"trials": 5, "workers": 1}
    want = dr.run_study(plain, {"in": 101, "out": 101}, "wls", **asked).SSE.item()
    for truth, readings in [
        ({"in": 101, "out": 101}, None),
        (in_units(FI=(101e3, "kg/h"), **{"in": (101, "t/h")}), None),
        (None, {"in": 100, "FI": 102e3}),
    ]:
        scores = dr.run_study(metered(), truth, "wls", readings=readings, **asked)
        assert scores.SSE.item() == approx(want)


def test_a_files_units():
    readings = in_units(FI=(102e3, "KG/HR"), **{"in": (100, "T/H")})
    with warnings.catch_warnings(action="error"):
        assert outflow(metered(), readings) == approx(101)
    with pytest.warns(dr.DataWarning, match=r"FI \(KG/HR\) converted"):
        assert outflow(metered(unit=None, sigma=1), readings) == approx(101)
    alike = in_units(FI=(102, "MT"), **{"in": (100, "mt")})
    assert outflow(metered(None, unit=None, sigma=1), alike) == approx(101)


@pytest.mark.parametrize(
    ("plant", "unit", "message"),
    [
        (metered(), "t/h", 'FI is in "t/h", but .* reads in "kg/h"'),
        (metered(unit="m3/h"), "", "FI: .* measures something else"),
        (metered(unit=None), "MT/h", "several meanings"),
        (metered(None), "", "Give the plant a unit"),
        (metered(None, unit=None), "kg/h", "Give the plant a unit"),
    ],
)
def test_refusals(plant, unit, message):
    with pytest.raises(dr.InputError, match=message):
        outflow(plant, in_units(FI=(1, unit), **{"in": (1, "t/h")}))


def test_a_sum_of_flows_is_a_flow_and_other_variables_must_say():
    readings = {"in": 100, "FI": 102e3}
    plant = metered(measures="net")
    plant.add_definition("net", "in + out - in")
    assert outflow(plant, readings) == approx(101)
    for unit in ("t/h", None):
        plant = metered(measures="u")
        plant.add_variable("u", unit=unit)
        plant.add_equation("u = out")
        if unit:
            assert outflow(plant, readings) == approx(101)
        else:
            with pytest.raises(dr.InputError, match="Give the variable u a unit"):
                outflow(plant, readings)


def thermometers(unit, sigma=1.8):
    plant = dr.Flowsheet(temperature_unit=unit)
    plant.add_unit("pipe", duty=0)
    plant.add_stream("in", target="pipe", sigma=0, cp=4.2)
    plant.add_stream("out", source="pipe", cp=4.2)
    plant.add_meter("in.T", sigma=1, unit="K")
    plant.add_meter("out.T", sigma=sigma, unit="°F")
    return dr.reconcile(plant, {"in": 1, "in.T": 371.15, "out.T": 212}, "wls")


def test_thermometers_on_two_scales():
    assert thermometers("°C").variables.value["out.T"] == approx(99)
    with pytest.raises(dr.InputError, match="temperature_unit"):
        thermometers(None)
    with pytest.raises(dr.InputError, match="absolute figure"):
        thermometers("°C", sigma="1%")


def test_assays(tmp_path):
    text = (
        "format: 1\ncomponents: [Cu]\nnodes: {N: unit}\n"
        "streams: {a: {to: N, sigma: 0}, b: {from: N}}\n"
        "meters: {a.Cu: {sigma: 1, unit: '%'}, b.Cu: {sigma: 0.01}}"
    )
    (tmp_path / "plant.yaml").write_text(text)
    plant, _ = dr.load(tmp_path)
    result = dr.reconcile(plant, {"a": 1, "a.Cu": 25, "b.Cu": 0.27}, "wls")
    assert result.variables.value["b.Cu"] == approx(0.26)
    with pytest.raises(dr.InputError, match="b.Cu are above 1"):
        dr.reconcile(plant, {"a": 1, "a.Cu": 25, "b.Cu": 27}, "wls")


def test_pint_is_not_imported_while_units_agree():
    code = (
        "import sys, dr_pyomo as dr\n"
        f"plant, table = dr.load({str(FLOWSHEETS / 'refinery')!r})\n"
        "dr.reconcile(plant, table.assign(unit='Tonnes'), 'wls')\n"
        "sys.exit('pint' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def reconciled_file(tmp_path, text):
    (tmp_path / "readings.csv").write_text(text, encoding="utf-8")
    return dr.reconcile(metered(unit=None, sigma="1%"), tmp_path / "readings.csv", "wls").meters


@pytest.mark.filterwarnings("ignore::dr_pyomo.errors.DataWarning")
@pytest.mark.parametrize(
    "rows",
    [",TPD,TPD", ",tonnes per day,[t/d]", ",in/out,product\n,t/d,t/d", ",t/d,tpd\n,feed,oil"],
)
def test_a_row_of_units_is_not_taken_for_descriptions(tmp_path, rows):
    meters = reconciled_file(tmp_path, f"time,in,FI\n{rows}\n1,24,48\n")
    assert list(meters.reading) == approx([1, 2])


@pytest.mark.parametrize(
    ("text", "sigma"),
    [
        ("time,in,FI,FI sigma\n,t/h,t/h,%\n1,20,20,5", 1),
        ("time,in,FI,FI sigma (%)\n1,20,20,5", 1),
        ("time,in,FI (kg/h),FI sigma (KG/HR)\n1,20,20000,500", 0.5),
        ("tag,value,unit,sigma (t/h)\nin,20,t/h,1\nFI,20,tph,5", 5),
        ("time,in,FI,FI sigma\n,t/h,t/h,kg/h\n1,20,20,5", None),
        ("tag,value,sigma (kg/h)\nin,20,1\nFI,20,5", None),
        ("tag,value,unit,sigma (kg/h)\nin,20,t/h,1\nFI,20,kg/h,5", None),
    ],
)
def test_the_unit_of_a_column_of_sigmas(tmp_path, text, sigma):
    if sigma:
        assert reconciled_file(tmp_path, text).sigma["FI"] == approx(sigma)
    else:
        with pytest.raises(dr.InputError, match="sigmas are in"):
            reconciled_file(tmp_path, text)
