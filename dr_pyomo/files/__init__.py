"""Plant files, readings and the shipped cases."""
