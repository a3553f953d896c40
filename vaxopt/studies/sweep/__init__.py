"""Solving one problem for many values of its parameters."""

from vaxopt.studies.sweep.sweeping import sweep

__all__ = ["sweep"]
