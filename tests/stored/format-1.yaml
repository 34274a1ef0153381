# A plant with every key of format 1. Never edit it: later releases must open it as it is.
format: 1
name: Every key
unit: kg/s
time_unit: s
temperature_unit: degC
method: wls
options: {max_iterations: 200}
components: [A, B]
components_complete: true
molar_masses: {A: 30, B: 60}
reference_temperature: 25
nodes:
  mix: {type: mixer, loss: 2}
  bed:
    type: reactor
    duty: unknown
    reactions:
      join: {equation: 2 A -> B, heat: -900}
  cooler: {type: exchanger, hot: [hot, cooled], cold: [water, warm], loss: 1}
  split: splitter
  pump: unit
  store: {type: tank, min: 5, max: 900}
streams:
  fresh: {to: mix, sigma: 1%, cp: 2, components: [A]}
  back: {from: split, to: mix, cp: 2, start: 1}
  mixed: {from: mix, to: bed, cp: 2, min: 1, max: 50}
  hot: {from: bed, to: cooler, cp: [2, 0.001], latent: 40}
  cooled: {from: cooler, to: split, cp: 2}
  product: {from: split, to: pump, sigma: 0.5% + 0.1, cp: 2}
  stored: {from: pump, to: store}
  water: {to: cooler, cp: 4.2, components: []}
  warm: {from: cooler, cp: 4.2, components: []}
meters:
  FI-1: {measures: back, sigma: 20, trusted: true, unit: kg/h, limit: 5%}
  bed.duty: {sigma: 10%, nominal: 50}
variables:
  share: {min: 0, max: 1, start: 0.2, unit: '%'}
constants: {most: 0.5}
definitions: {total: fresh + back}
equations:
  - {equation: back = share*total, name: recycle, layer: mass}
  - share <= most
correlations:
  - [fresh, product, 0.2]
