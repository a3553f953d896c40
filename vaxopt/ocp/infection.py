"""Which flows are infections, and which compartments are infected, found by probing the rates."""

from __future__ import annotations

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.declarations import Flow
from vaxopt.ocp.flows import compartment_of, probe
from vaxopt.ocp.model import Model


def spreaders(model: Model) -> dict[str, list[str]]:
    """For each flow that is an infection, the compartments whose people cause it."""
    names = [compartment.name for compartment in model.compartments]
    found = {}
    for flow in model.flows.values():
        source = compartment_of(flow.source)
        if source is not None and flow.target is not None:
            # The source alone, and then with a few people in each compartment in turn.
            present = np.vstack([np.zeros(len(names)), 1e-3 * np.eye(len(names))])
            present[:, names.index(source)] = 1
            rates: Array = probe(model, flow.rate, dict(zip(names, present.T, strict=True)))
            raised = (rates[1:] > rates[0] * 1.01).any(axis=1)
            if raised.any():
                found[flow.name] = [names[i] for i in np.flatnonzero(raised)]
    return found


def infections(model: Model) -> list[Flow]:
    return [model.flows[name] for name in spreaders(model)]


def infected(model: Model) -> list[str]:
    """The compartments on the way from being infected to infecting others."""
    causes = spreaders(model)
    onward = [
        (compartment_of(flow.source), compartment_of(flow.target))
        for flow in model.flows.values()
        if flow.name not in causes and flow.source is not None and flow.target is not None
    ]
    entered = {compartment_of(model.flows[name].target) for name in causes}
    spreading: set[str | None] = {name for names in causes.values() for name in names}
    after, before = _reached(entered, onward), _reached(spreading, [(b, a) for a, b in onward])
    return [c.name for c in model.compartments if c.name in (after & before) | spreading]


def _reached(start: set[str | None], links: list[tuple[str | None, str | None]]) -> set[str | None]:
    reached = set(start)
    while more := {b for a, b in links if a in reached} - reached:
        reached |= more
    return reached
