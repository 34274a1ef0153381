"""Small plants, and a file read as the solver would get it."""

import warnings
from typing import NamedTuple

from dr_pyomo.files.loading import read_case
from dr_pyomo.plant.readings import Readings
from dr_pyomo.problem.stocks import with_period
from dr_pyomo.problem.tags import match_tags

SPLIT = """format: 1
unit: t/h
nodes: {split: unit}
streams: {feed: {to: split}, top: {from: split}}
meters:
  FI1: {measures: feed, sigma: 1%}
  FI2: {measures: top, sigma: 1%}
"""
AMOUNTS = SPLIT.replace("t/h", "t")
CELLS = """format: 1
unit: t/h
components: [Cu]
nodes: {cells: unit}
streams: {feed: {to: cells, sigma: 1%}, tails: {from: cells}}
meters:
  Feed Cu: {measures: feed.Cu, sigma: 2%}
  tails.Cu: {sigma: 5%}
"""
TANK = """format: 1
unit: t/h
nodes: {T1: tank}
streams: {fill: {to: T1, sigma: 1%}, draw: {from: T1, sigma: 1%}}
meters:
  LI1: {measures: T1.closing, sigma: 0.1%}
"""


class Read(NamedTuple):
    readings: Readings
    warnings: str

    def __getitem__(self, tag):
        return self.readings.values[:, self.readings.tags.index(tag)].tolist()

    @property
    def times(self):
        return [str(time) for time in self.readings.times]


def write_case(folder, plant, content, name="readings.csv"):
    (folder / "plant.yaml").write_text(plant, encoding="utf-8")
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def read(folder, content, plant=SPLIT, name="readings.csv", **options):
    """In the plant's own tags and units."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        contents, table = read_case(write_case(folder, plant, content, name), **options)
        table = match_tags(with_period(contents, table), table)
    return Read(table, "\n".join(str(each.message) for each in caught))
