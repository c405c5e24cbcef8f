"""Calibration where chance is real: the targets are one realisation of the model."""
