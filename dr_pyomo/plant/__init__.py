"""What the user declares: the flowsheet and its readings."""
