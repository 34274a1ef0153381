"""Classification, uncertainty, statistical tests and the search for faults."""
