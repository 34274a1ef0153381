"""Many periods: solving them, and what shows only across them."""
