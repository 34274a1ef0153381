"""A flowsheet compiled to indexed variables and rows."""
