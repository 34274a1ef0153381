"""How probable each set of faults is, and the intervals that follow."""
