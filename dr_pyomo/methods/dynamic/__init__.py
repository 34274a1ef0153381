"""The methods for dynamic plants, which move a window along a history."""
