"""Reproduction numbers, equilibria and the final size, derived from the model itself."""

from vaxopt.studies.analyse.analysis import analyse

__all__ = ["analyse"]
