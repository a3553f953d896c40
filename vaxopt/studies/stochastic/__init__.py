"""Random runs of a plan in whole people, from the same flows as the differential equations."""

from vaxopt.studies.stochastic.simulation import simulate_stochastic

__all__ = ["simulate_stochastic"]
