format: 1
name: Exchanger with bypass and a heat balance
nodes:
  splitter: splitter
  exchanger: {type: exchanger, hot: [F2, F4], cold: [F7, F8]}
  valve: unit
  mixer: unit
streams:
  F1: {to: splitter, sigma: 1}
  # Only the ratio of the heat capacities matters. It follows from the true values.
  F2: {from: splitter, to: exchanger, sigma: 1, cp: 1.29559294871795}
  F3: {from: splitter, to: valve, sigma: 1}
  F4: {from: exchanger, to: mixer, sigma: 1, cp: 1.29559294871795}
  F5: {from: valve, to: mixer, sigma: 1}
  F6: {from: mixer, sigma: 1}
  F7: {to: exchanger, sigma: 1, cp: 1}
  F8: {from: exchanger, cp: 1}
meters:
  T2: {measures: F2.T, sigma: 1}
  T4: {measures: F4.T, sigma: 1}
  T7: {measures: F7.T, sigma: 1}
  T8: {measures: F8.T, sigma: 1}
