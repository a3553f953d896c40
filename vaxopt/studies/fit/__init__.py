"""Fitting a model's parameters to data."""

from vaxopt.studies.fit.calibration import fit

__all__ = ["fit"]
