"""Rules of fairness among groups, and what each costs."""

from vaxopt.studies.fairness.costs import fairness

__all__ = ["fairness"]
