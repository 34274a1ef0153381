format: 1
name: Two tanks that drain by gravity
unit: m3/h
time_unit: h
nodes: {upper: tank, lower: tank, tee: unit}
streams:
  feed: {to: upper}
  link: {from: upper, to: lower}
  outlet: {from: lower, to: tee}
  recycle: {from: tee, to: upper}
  product: {from: tee}
variables:  # levels, in m
  h1: {min: 0, max: 6}
  h2: {min: 0, max: 6}
constants:
  A1: 3.0   # m2
  A2: 5.0
  k1: 18.0  # m3/h at a head of 1 m
  k2: 22.0
equations:  # a tank's change is its inflow less its outflow
  - A1*der(h1) = upper.change
  - A2*der(h2) = lower.change
  - link = k1*sqrt(h1)
  - outlet = k2*sqrt(h2)
meters:
  FI-1: {measures: feed, sigma: 0.5}
  FI-2: {measures: link, sigma: 0.6}
  FI-3: {measures: product, sigma: 0.5}
  FC-4: {measures: recycle, sigma: 0}  # a metering pump
  LI-1: {measures: h1, sigma: 0.02}
  LI-2: {measures: h2, sigma: 0.02}
