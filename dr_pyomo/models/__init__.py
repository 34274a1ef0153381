"""Pyomo formulations of a compiled problem."""
