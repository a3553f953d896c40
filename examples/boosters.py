"""A model of your own: boosters by age against waning immunity, under a limit on intensive care.

The figures are made up.
"""

import sys
from pathlib import Path

import vaxopt as vx


def problem() -> vx.Problem:
    p = vx.Problem(horizon=182, name="boosters")
    p.group("age", ["0-39", "40-64", "65+"])
    N = p.parameter("population", [2.6e6, 1.9e6, 1.1e6], by="age")
    contacts = p.parameter("contacts", [[8, 3, 0.8], [4, 5, 1], [2, 1.7, 2.5]], by=["age", "age"])
    severity = p.parameter("severity", [2e-4, 2e-3, 1e-2], by="age")
    beta, waning = p.parameter("beta", 0.045), p.parameter("waning", 1 / 240)

    S, I, ICU, R, V = p.compartments(S=0.45 * N, I=0.001 * N, ICU=0, R=0.549 * N, V=0)
    rate = p.control("rate", by="age", min=0, max=0.02, every=14)
    p.flow(S, I, beta * S * (contacts @ (I / N)), name="infections")
    admissions = p.flow(I, ICU, severity * I / 5)
    p.flow(I, R, (1 - severity) * I / 5)
    p.flow(ICU, R, ICU / 12)
    p.flow(R, S, waning * R)
    p.flow(V, S, waning * V)
    boosters = p.flow(S, V, rate * S) + p.flow(R, V, rate * R)

    p.require("icu", vx.sum(ICU) <= 150)
    p.require("capacity", vx.sum(boosters) <= 30_000)
    p.minimize(vx.integral(vx.sum(boosters)))
    p.outcome("boosters", vx.integral(boosters))
    p.outcome("admissions", vx.integral(admissions))
    return p


def main(out: Path) -> None:
    result = vx.solve(problem())
    vx.save(result, out)
    print(f"{result.status}: {result.objective:,.0f} boosters keep within the beds.")
    print(f"One more bed saves {-result.constraints['icu']['shadow_price']:,.0f} boosters.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/boosters"))
