"""The only code that touches HiGHS, Ipopt, a factorisation or a population search."""
