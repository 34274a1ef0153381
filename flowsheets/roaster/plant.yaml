format: 1
name: Zinc roaster
method: hierarchical
options: {estimator: luan, parameters: [alpha]}
variables:
  M1: {min: 0}                  # first feed, t/h
  M2: {min: 0}                  # second feed, t/h
  V0: {min: 0}                  # blast, Nm³/h
  T0: {}                        # blast, °C
  T2: {}                        # gas, °C
  T3: {}                        # calcine, °C
  rho1: {min: 0}                # gas density, kg/Nm³
  Q: {min: 0}                   # heat loss, kJ/h
  alpha: {min: 0, max: 1}       # mass fraction of ZnS in the feed
meters:
  M1: {sigma: 0.25}
  M2: {sigma: 0.25}
  V0: {sigma: 675}
  T0: {sigma: 1}
  T2: {sigma: 10}
  T3: {sigma: 10}
  rho1: {sigma: 0.002}          # not instruments: the readings hold their nominal values
  Q: {sigma: 1100000}
constants:
  T1: 25                        # feed, °C
  rho0: 1.293                   # air, kg/Nm³
  cp0: 1.5                      # gas, kJ/(Nm³ K)
  cp1: 0.55                     # feed, kJ/(kg K)
  cp2: 1.3                      # blast, kJ/(Nm³ K)
  cp3: 0.65                     # calcine, kJ/(kg K)
definitions:
  feed: 1000*(M1 + M2)          # kg/h
  calcine: (1 - 16/97*alpha)*feed
equations:
  - name: material
    layer: mass
    equation: 16/97*alpha*feed + V0*(rho0 - rho1) = 0
  - name: heat
    layer: energy
    equation: feed*T1*cp1 + V0*T0*cp2 + 443508/97*alpha*feed = calcine*T3*cp3 + V0*T2*cp0 + Q
