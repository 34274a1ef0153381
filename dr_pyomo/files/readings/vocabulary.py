"""The words that exports use, as data. A new historian is a new row of `VOCABULARIES`.

Headings are written here as `keyword` leaves them: in lower case, with no spaces or marks.
"""

from collections.abc import Mapping
from enum import StrEnum
from types import MappingProxyType
from typing import NamedTuple


class Role(StrEnum):
    TIME = "time"
    TAG = "tag"
    COMPONENT = "component"  # what was measured of the stream or tank in the tag column
    VALUE = "value"
    SIGMA = "sigma"
    UNIT = "unit"
    QUALITY = "quality"
    IGNORE = "ignore"  # known to change no number
    UNKNOWN = "unknown"


class Scale(StrEnum):
    """How a column of qualities says that a reading is good."""

    CODES = "codes"
    TRUE = "true"
    FALSE = "false"
    PERCENT = "percent"
    ZERO = "zero"


class Vocabulary(NamedTuple):
    """The headings of each role, best first. A vocabulary with `marks` holds only for a table
    that has all of those headings, and then goes before the others."""

    name: str
    headings: Mapping[Role | Scale, str]
    marks: str = ""


COMMON = Vocabulary(
    "common",
    {
        Role.TAG: "tag tagname tagid meter instrument point pointname variable stream name tags",
        Role.VALUE: "value reading measured measurement measuredvalue val values",
        Role.SIGMA: "sigma sd std stdev stddev standarddeviation σ",
        Role.TIME: "time timestamp datetime date/time ts zeit zeitstempel date datum day period "
        "hour",
        Scale.CODES: "quality qualityflag flag status",
        Scale.TRUE: "isgood good valid",
        Scale.FALSE: "questionable isbad bad",
        Role.UNIT: "unit units uom engunits engineeringunits unitofmeasure",
        Role.IGNORE: "ignore description descriptor comment comments note notes remark remarks",
    },
)
VOCABULARIES = (
    COMMON,
    Vocabulary(
        "others",
        {
            Role.TAG: "variablename metername streamname sensor sensorid signal channel item "
            "itemid itemname tank location messstelle",
            Role.VALUE: "wert messwert valeur valor valore pv average avg mean flow flowrate rate "
            "amount quantity qty",
            Role.TIME: "localtime dateandtime fecha hora heure uhrzeit stunde hourending he",
            Scale.CODES: "qual qualitycode qualität qualite qc qcflag statusflag statustext",
            Scale.TRUE: "isvalid ok",
            Scale.FALSE: "invalid suspect",
            Role.UNIT: "eu engunit engineeringunit unitsofmeasure unitname einheit unité unidad",
        },
    ),
    Vocabulary(
        "PI",
        {
            Role.TAG: "datasource pipoint pitag attribute path",
            Role.UNIT: "unitsabbreviation",
            Scale.PERCENT: "percentgood pctgood %good",
            Role.IGNORE: "annotated annotations webid substituted",
        },
    ),
    Vocabulary(
        "IP.21",
        {
            Role.VALUE: "iptrendvalue ipinputvalue ipvalue",
            Role.TIME: "iptrendtime ipinputtime ipvaluetime",
            Scale.CODES: "iptrendqstatus iptrendqlevel ipinputquality ipvaluequality qstatus",
            Role.UNIT: "ipengunits",
            Role.IGNORE: "ipdescription",
        },
    ),
    Vocabulary(
        "WinCC",
        {
            Role.TAG: "varname valuename",
            Role.VALUE: "varvalue realvalue valuey",
            Role.TIME: "timestring",
            Scale.TRUE: "validity",
        },
    ),
    Vocabulary("WinCC log", {Role.IGNORE: "timems"}, marks="timestring"),
    Vocabulary(
        "Ignition",
        {
            Role.TAG: "tagpath",
            Role.VALUE: "floatvalue",
            Role.TIME: "tstamp",
            Scale.CODES: "dataintegrity",
        },
    ),
    Vocabulary(
        "Proficy",
        {Scale.CODES: "dataquality", Scale.PERCENT: "confidence", Role.IGNORE: "hostname"},
    ),
    Vocabulary("Wonderware", {Scale.CODES: "opcquality qualitydetail"}),
    Vocabulary("Wonderware", {Scale.ZERO: "quality", Role.IGNORE: "vvalue"}, "qualitydetail"),
    Vocabulary("Wonderware", {Scale.ZERO: "quality", Role.IGNORE: "vvalue"}, "opcquality"),
    Vocabulary(
        "OPC UA",
        {Role.TAG: "nodeid displayname", Role.TIME: "sourcetimestamp", Scale.CODES: "statuscode"},
    ),
    Vocabulary(
        "OPC UA",
        {Scale.ZERO: "statuscode", Role.IGNORE: "servertimestamp"},
        marks="sourcetimestamp",
    ),
    Vocabulary("Grafana", {Role.TAG: "series metric field"}),
    Vocabulary(
        "InfluxDB",
        {Role.TAG: "field measurement", Role.IGNORE: "result table start stop"},
        marks="result table time",
    ),
    Vocabulary(
        "LIMS",
        {
            Role.TAG: "samplepoint samplingpoint samplelocation samplename sample",
            Role.COMPONENT: "component analyte element parameter determinand analysis test",
            Role.VALUE: "result resultvalue reportedvalue reportedresult numericresult assay",
            Scale.CODES: "resultstatus samplestatus qualifier",
            Role.UNIT: "resultunit resultunits",
            Role.IGNORE: "analyst method",
        },
    ),
)


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


GOOD_WORDS = _words(
    "g ok okay valid normal true yes y pass passed gut bon bueno buono approved authorised "
    "authorized final released validated verified accepted reviewed complete completed"
)
BAD_WORDS = _words(
    "bad uncertain questionable suspect doubtful invalid false no n fail failed error fault stale "
    "rejected cancelled canceled pending schlecht"
)
# After a number: estimated, provisional, revised, approved and good. They qualify a usable value.
USABLE_FLAGS = _words("e p r E P R A G *")
NOT_DETECTED = _words("nd bdl bld bql lod dl loq mdl lor rl notdetected")
# Rows between the headings and the data that change no reading.
HARMLESS_ROWS = _words(
    "zero span min max minimum maximum low high range type pointtype datatype id pointid tagid "
    "step server source address description float double real int analog snapshot"
)

# Numbers that stand for no reading, and some that may.
MISSING_CODES = (-999, -9999, -99999, -999999, -9999999, -32767, -32768, -2147483648)
MISSING_CODES_WITH_DECIMALS = (-999.25, -999.9, -999.99, -9999.9, -9999.99, -99999.9, -99999.99)
DOUBTFUL_CODES = (999, 9999, 99999, 999999, 9999999, 999.9, 9999.9, 9999.99, 32767, 65535)

# The coverage factor of an uncertainty that states no level: VDI 2048's, and the GUM's usual one.
USUAL_COVERAGE: Mapping[str, float] = MappingProxyType(
    {"halfwidth": 1.96, "confidenceinterval": 1.96, "expandeduncertainty": 2.0}
)
