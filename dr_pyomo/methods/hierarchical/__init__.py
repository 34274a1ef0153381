"""`hierarchical`: one layer after another, repeated until the parameters settle (Luan et al.)."""

from dr_pyomo.methods.hierarchical.method import Hierarchical

__all__ = ["Hierarchical"]
