"""Faults and calibration errors on a horizon of stacked periods, and the fit that they leave."""
