"""What the readings say of each possible fault, and the search for the best sets of faults."""
