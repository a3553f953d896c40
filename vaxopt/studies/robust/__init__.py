"""One plan for parameters that are not known for sure."""

from vaxopt.studies.robust.planning import robust

__all__ = ["robust"]
