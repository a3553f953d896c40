"""Optimal-control problems with published optima, and a small epidemic that many tests share."""

import vaxopt as vx


def bryson_denham():
    p = vx.Problem(1)
    x, v, u = p.state("x", 0), p.state("v", 1), p.control("u")
    p.rate(x, v)
    p.rate(v, u)
    p.require("wall", x <= 1 / 9)
    p.require("back", vx.final(x) == 0)
    p.require("reversed", vx.final(v) == -1)
    p.minimize(vx.integral(u**2 / 2))
    return p


def hypersensitive():
    p = vx.Problem(10_000)
    y, u = p.state("y", 1), p.control("u")
    p.rate(y, -(y**3) + u)
    p.require("end", vx.final(y) == 1.5)
    p.minimize(vx.integral(y**2 + u**2))
    return p


def catalyst_mixing():
    p = vx.Problem(1)
    a, b, u = p.state("a", 1), p.state("b", 0), p.control("u", min=0, max=1)
    p.rate(a, u * (10 * b - a))
    p.rate(b, u * (a - 10 * b) - (1 - u) * b)
    p.minimize(vx.final(a + b) - 1)
    return p


def goddard_rocket():
    p = vx.Problem((0.01, 1))
    h, v, m = p.state("h", 1, min=1), p.state("v", 0, min=0), p.state("m", 1)
    thrust = p.control("F", min=0, max=3.5)
    p.rate(h, v)
    p.rate(v, (thrust - 310 * v**2 * vx.exp(-500 * (h - 1))) / m - 1 / h**2)
    p.rate(m, -2 * thrust)
    p.require("fuel", vx.final(m) == 0.6)
    p.minimize(-vx.final(h))
    return p


def lockdown(step=None):
    p = vx.Problem(100, step=step)
    S, I = p.compartments(S=0.99, I=0.01)
    u = p.control("u", min=0, max=0.5)
    cases = p.flow(S, I, 0.5 * (1 - u) * S * I)
    p.flow(I, None, 0.25 * I)
    p.require("patience", vx.integral(u) <= 10)
    p.minimize(vx.integral(cases))
    return p


def tuberculosis():
    p = vx.Problem(5)
    start = {"S": 19000, "T": 250, "L1": 9000, "I1": 1000, "L2": 500, "I2": 250}
    S, T, L1, I1, L2, I2 = (p.state(name, value, min=0) for name, value in start.items())
    u1, u2 = (p.control(name, min=0.05, max=0.95) for name in ("u1", "u2"))
    a, b, m, w = 13 * I1 / 30000, 0.029 * I2 / 30000, 0.0143, 1 - u2
    p.rate(S, 429 - (a + b + m) * S)
    p.rate(T, 2 * u1 * L1 + (1 - 0.5 * w) * I1 - (a + b + m) * T)
    p.rate(L1, a * (S + T) + 0.4 * w * I1 - (m + 0.5 + 2 * u1 + b) * L1)
    p.rate(I1, 0.5 * L1 - (m + 1) * I1)
    p.rate(L2, 0.1 * w * I1 + b * (S + L1 + T) - (m + 1) * L2)
    p.rate(I2, L2 - m * I2)
    p.minimize(vx.integral(L2 + I2 + 25 * u1**2 + 250 * u2**2))
    return p


def sir(people=1.0, beds=0.05, stock=0.75):
    """Weekly vaccination under a limit on the infectious, as shares of `people`."""
    p = vx.Problem(100)
    S, I, R = p.compartments(S=0.99 * people, I=0.01 * people, R=0)
    beta, gamma = p.parameter("beta", 0.5), p.parameter("gamma", 0.25)
    u = p.control("u", min=0, max=0.05, every=7)
    cases = p.flow(S, I, beta * S * I / people)
    p.flow(I, R, gamma * I)
    p.flow(S, R, u * S)
    p.require("beds", beds * people >= I)
    p.require("stock", vx.integral(u * S) <= stock * people)
    p.minimize(vx.integral(cases))
    return p


# The fixed, unfitted scenarios for which reference values were computed.
UNFITTED = {
    "r0": 2.5,
    "incubation_rate": 0.2,
    "recovery_rate": 0.07,
    "asymptomatic_share": 0.4,
    "detection_rate": 0.1,
    "public_trigger": 0.05,
    "isolation_trigger": 0.01,
    "horizon": 300,
}


def unfitted(country, **changes):
    """A country's example with those rates, and 100 cases where its outbreak starts."""
    first = {"denmark": "Nordjylland", "chile": "Los Lagos"}[country]
    regions = vx.example(country).groups["region"]
    infected = [100 * (region == first) for region in regions]
    return vx.example(country, **{**UNFITTED, "infected": infected, **changes})


def two_ages(supply=4000.0, people=(7e5, 3e5), order=("young", "old"), **control):
    """Weekly doses between two age groups that mix unevenly, from a supply that keeps."""
    p = vx.Problem(84)
    p.group("age", order)
    N = p.parameter("N", dict(zip(("young", "old"), people, strict=True)), by="age")
    rows = {"young": {"young": 9, "old": 2}, "old": {"young": 4, "old": 3}}
    contacts = p.parameter("contacts", rows, by=["age", "age"])
    fatality = p.parameter("fatality", {"young": 0.001, "old": 0.03}, by="age")
    S, I, R, D = p.compartments(S=0.999 * N, I=0.001 * N, R=0, D=0)
    doses = p.control("doses", by="age", **{"min": 0, "every": 7} | control)
    new = p.flow(S, I, p.parameter("beta", 0.03) * S * (contacts @ (I / N)), name="new")
    p.flow(I, R, 0.2 * (1 - fatality) * I)
    p.flow(I, D, 0.2 * fatality * I)
    p.flow(S, R, doses, name="vaccinated")
    p.require("stock", vx.cumulative(vx.sum(doses)) <= vx.cumulative(p.parameter("supply", supply)))
    p.minimize(vx.sum(vx.final(D)))
    p.outcome("infections", vx.integral(new))
    return p
