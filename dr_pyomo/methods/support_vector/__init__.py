"""`sv` and `extended-sv`: support-vector regression with a binary indicator for each fault."""

from dr_pyomo.methods.support_vector.method import SupportVector

__all__ = ["SupportVector"]
