"""Calibration that chooses the size of each run as well as its place."""
