"""The steps that all steady methods share, from a starting point to a period's result."""
