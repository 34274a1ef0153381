"""Choosing meters to buy: the cheapest set that meets some requirements, or the best single one."""
