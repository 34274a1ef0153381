"""The only code that touches HiGHS, Ipopt, Pyomo's other solvers or a population search."""
