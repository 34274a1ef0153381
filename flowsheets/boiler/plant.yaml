format: 1
name: Heat-recovery boiler
nodes:
  preheater: {type: exchanger, hot: [preheater_gas_in, preheater_gas_out], cold: [preheater_in, preheater_out]}
  lp_eco: {type: exchanger, hot: [lp_eco_gas_in, lp_eco_gas_out], cold: [lp_eco_in, lp_eco_out]}
  hp_eco1: {type: exchanger, hot: [hp_eco1_gas_in, hp_eco1_gas_out], cold: [hp_eco1_in, hp_eco1_out]}
  lp_eva: {type: exchanger, hot: [lp_eva_gas_in, lp_eva_gas_out], cold: [lp_eva_in, lp_eva_out]}
  hp_eco2: {type: exchanger, hot: [hp_eco2_gas_in, hp_eco2_gas_out], cold: [hp_eco2_in, hp_eco2_out]}
  hp_eva: {type: exchanger, hot: [hp_eva_gas_in, hp_eva_gas_out], cold: [hp_eva_in, hp_eva_out]}
  hp_sh1: {type: exchanger, hot: [hp_sh1_gas_in, hp_sh1_gas_out], cold: [hp_sh1_in, hp_sh1_out]}
  hp_sh2: {type: exchanger, hot: [hp_sh2_gas_in, hp_sh2_gas_out], cold: [hp_sh2_in, hp_sh2_out]}
  # Each exchanger has heat capacities of its own. Plain units join them: these balance no heat,
  # and the equations below carry the temperatures across.
  header: unit
  pipe1: unit
  pipe2: unit
  pipe3: unit
  pipe4: unit
  pipe5: unit
  duct1: unit
  duct2: unit
  duct3: unit
  duct4: unit
  duct5: unit
  duct6: unit
  duct7: unit
streams:
  # Water and steam
  preheater_in: {to: preheater, cp: 1.09}
  preheater_out: {from: preheater, to: header, cp: 1.09}
  lp_eco_in: {from: header, to: lp_eco, cp: 1.45}
  lp_eco_out: {from: lp_eco, to: pipe1, cp: 1.45}
  hp_eco1_in: {from: header, to: hp_eco1, cp: 1.5}
  hp_eco1_out: {from: hp_eco1, to: pipe2, cp: 1.5}
  lp_eva_in: {from: pipe1, to: lp_eva, cp: 5.15}
  lp_eva_out: {from: lp_eva, cp: 5.15}
  hp_eco2_in: {from: pipe2, to: hp_eco2, cp: 1.89}
  hp_eco2_out: {from: hp_eco2, to: pipe3, cp: 1.89}
  hp_eva_in: {from: pipe3, to: hp_eva, cp: 4.89}
  hp_eva_out: {from: hp_eva, to: pipe4, cp: 4.89}
  hp_sh1_in: {from: pipe4, to: hp_sh1, cp: 3.7}
  hp_sh1_out: {from: hp_sh1, to: pipe5, cp: 3.7}
  hp_sh2_in: {from: pipe5, to: hp_sh2, cp: 2.98}
  hp_sh2_out: {from: hp_sh2, cp: 2.98}
  # Gas, from the turbine to the stack
  hp_sh2_gas_in: {to: hp_sh2, cp: 1.089}
  hp_sh2_gas_out: {from: hp_sh2, to: duct1, cp: 1.089}
  hp_sh1_gas_in: {from: duct1, to: hp_sh1, cp: 1.089}
  hp_sh1_gas_out: {from: hp_sh1, to: duct2, cp: 1.089}
  hp_eva_gas_in: {from: duct2, to: hp_eva, cp: 1.076}
  hp_eva_gas_out: {from: hp_eva, to: duct3, cp: 1.076}
  hp_eco2_gas_in: {from: duct3, to: hp_eco2, cp: 1.047}
  hp_eco2_gas_out: {from: hp_eco2, to: duct4, cp: 1.047}
  lp_eva_gas_in: {from: duct4, to: lp_eva, cp: 1.034}
  lp_eva_gas_out: {from: lp_eva, to: duct5, cp: 1.034}
  hp_eco1_gas_in: {from: duct5, to: hp_eco1, cp: 1.022}
  hp_eco1_gas_out: {from: hp_eco1, to: duct6, cp: 1.022}
  lp_eco_gas_in: {from: duct6, to: lp_eco, cp: 1.022}
  lp_eco_gas_out: {from: lp_eco, to: duct7, cp: 1.022}
  preheater_gas_in: {from: duct7, to: preheater, cp: 1.017}
  preheater_gas_out: {from: preheater, cp: 1.017}
meters:
  hp_sh2_gas_in: {sigma: 0}
  preheater_in: {sigma: 1.5%, limit: 5%}
  lp_eco_in: {sigma: 1.5%, limit: 5%}
  hp_eco1_in: {sigma: 1.5%, limit: 5%}
  lp_eva_in: {sigma: 1.5%, limit: 5%}
  preheater_in.T: {sigma: 0.3, limit: 1}
  preheater_out.T: {sigma: 0.3, limit: 1}
  lp_eco_in.T: {sigma: 0.3, limit: 1}
  hp_eco1_in.T: {sigma: 0.3, limit: 1}
  lp_eva_in.T: {sigma: 0.3, limit: 1}
  hp_eva_in.T: {sigma: 0.3, limit: 1}
  hp_sh2_out.T: {sigma: 0.3, limit: 1}
  hp_sh2_gas_in.T: {sigma: 0.3, limit: 1}
  hp_sh1_gas_in.T: {sigma: 0.3, limit: 1}
  hp_eva_gas_in.T: {sigma: 0.3, limit: 1}
  hp_eco2_gas_in.T: {sigma: 0.3, limit: 1}
  lp_eva_gas_in.T: {sigma: 0.3, limit: 1}
  hp_eco1_gas_in.T: {sigma: 0.3, limit: 1}
  lp_eco_gas_in.T: {sigma: 0.3, limit: 1}
  preheater_gas_in.T: {sigma: 0.3, limit: 1}
  preheater_gas_out.T: {sigma: 0.3, limit: 1}
equations:
  - {layer: mass, equation: lp_eco_in = 0.272*preheater_out}
  - {layer: energy, equation: lp_eco_in.T = preheater_out.T}
  - {layer: energy, equation: hp_eco1_in.T = preheater_out.T}
  - {layer: energy, equation: lp_eva_in.T = lp_eco_out.T}
  - {layer: energy, equation: hp_eco2_in.T = hp_eco1_out.T}
  - {layer: energy, equation: hp_eva_in.T = hp_eco2_out.T}
  - {layer: energy, equation: hp_sh1_in.T = hp_eva_out.T}
  - {layer: energy, equation: hp_sh2_in.T = hp_sh1_out.T}
  - {layer: energy, equation: hp_sh1_gas_in.T = hp_sh2_gas_out.T}
  - {layer: energy, equation: hp_eva_gas_in.T = hp_sh1_gas_out.T}
  - {layer: energy, equation: hp_eco2_gas_in.T = hp_eva_gas_out.T}
  - {layer: energy, equation: lp_eva_gas_in.T = hp_eco2_gas_out.T}
  - {layer: energy, equation: hp_eco1_gas_in.T = lp_eva_gas_out.T}
  - {layer: energy, equation: lp_eco_gas_in.T = hp_eco1_gas_out.T}
  - {layer: energy, equation: preheater_gas_in.T = lp_eco_gas_out.T}
