"""The M-estimators as methods."""

from dr_pyomo.methods.robust.method import EstimatorOptions, Robust

__all__ = ["EstimatorOptions", "Robust"]
