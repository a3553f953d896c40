"""The general analysis against the closed forms in the formulations' papers."""

import math

import pytest
from pytest import approx

import vaxopt as vx


def states(study, equilibrium):
    return study.tables["equilibrium_states"][equilibrium].tolist()


def equilibria(study):
    return study.tables["equilibria"].set_index("equilibrium")


def test_mexico_city_has_the_papers_r0_without_and_with_vaccination():
    p = vx.example("mexico-city")
    study, v = vx.analyse(p), p.value
    assert study.summary["r0"] == approx(1.78259, abs=5e-6)
    # Díaz-Infante et al., equation 5.
    mu, leaving = v("mu"), v("mu") + v("delta_v")
    routes = v("p") * v("beta_s") / (mu + v("alpha_s"))
    routes += (1 - v("p")) * v("beta_a") / (mu + v("alpha_a"))
    exposed = (leaving + (1 - v("efficacy")) * v("lambda_v")) / (leaving + v("lambda_v"))
    expected = routes * v("delta_e") / (mu + v("delta_e")) * exposed
    assert equilibria(study)["r_effective"]["disease-free"] == approx(expected, rel=1e-8)


def test_mexico_city_is_endemic_only_if_deaths_do_not_shrink_it():
    assert "No endemic" in vx.analyse(vx.example("mexico-city")).summary["notes"]["equilibria"]
    endemic = equilibria(vx.analyse(vx.example("mexico-city", fatality=0))).loc["endemic"]
    assert (endemic["stability"], endemic["r_effective"]) == ("stable", approx(1))


@pytest.mark.parametrize("beta", [4e-10, 8e-10])
def test_a_population_kept_up_by_immigration(beta):
    """Jiménez-Rodríguez et al., system 3.3 with equations 3.4 and 3.5."""
    people, birth, mu, dying, gamma, eta = 6e7, 2e-5, 3e-5, 9e-4, 0.032, 0.4
    p = vx.Problem(30)
    S, I, R = p.compartments(S=people - 1000, I=1000, R=0)
    arriving = (mu - birth) * (S + I + R) + dying * I
    p.flow(S, I, beta * S * I)
    p.flow(I, R, gamma * I)
    p.flow(None, S, birth * (S + I + R) + (1 - eta) * arriving)
    p.flow(None, R, eta * arriving)
    for compartment, rate in ((S, mu), (I, mu + dying), (R, mu)):
        p.flow(compartment, None, rate * compartment)
    study, immune = vx.analyse(p), eta * (mu - birth) / mu
    r0 = beta * people * (mu - eta * (mu - birth)) / (mu * (gamma + mu + dying))
    assert states(study, "disease-free") == approx([(1 - immune) * people, 0, immune * people])
    assert study.summary["r0"] == approx(r0)
    assert equilibria(study)["stability"]["disease-free"] == ("stable" if r0 < 1 else "unstable")


def test_two_age_groups_with_ageing_and_immigration():
    """Jiménez-Rodríguez et al., system 3.8 with equations 3.9 to 3.13."""
    people, birth, ageing, beta, gamma, eta = 6e7, 1e-5, 5e-5, 9e-10, 0.032, 0.3
    (mu1, mu2), (dying1, dying2) = (2e-5, 9e-5), (1e-4, 3e-3)
    p = vx.Problem(30)
    p.group("age", ["young", "old"])
    mu = p.parameter("mu", [mu1, mu2], by="age")
    dying = p.parameter("dying", [dying1, dying2], by="age")
    S, I, R = p.compartments(S=people / 2 - 500, I=500, R=0)
    alive = S + I + R
    arriving = vx.sum(mu * alive + dying * I) - birth * alive["young"]
    p.flow(S, I, beta * S * vx.sum(I))
    p.flow(I, R, gamma * I)
    p.flow(None, S["young"], birth * alive["young"] + (1 - eta) * arriving)
    p.flow(None, R["young"], eta * arriving)
    for compartment, rate in ((S, mu), (I, mu + dying), (R, mu)):
        p.flow(compartment, None, rate * compartment)
        p.flow(compartment["young"], compartment["old"], ageing * compartment["young"])
    study, scale = vx.analyse(p), people / ((ageing + mu1) * (ageing + mu2))
    s1, s2 = (x * ((1 - eta) * (ageing + mu1) + eta * birth) * scale for x in (mu2, ageing))
    r1, r2 = (x * eta * (ageing + mu1 - birth) * scale for x in (mu2, ageing))
    young, old = gamma + mu1 + dying1 + ageing, gamma + mu2 + dying2
    assert states(study, "disease-free") == approx([s1, s2, 0, 0, r1, r2])
    assert study.summary["r0"] == approx(beta / old * (s1 * (old + ageing) + s2 * young) / young)


def test_a_town_meets_the_final_size_relation():
    """Sainz-Pardo and Valero, equation 12, with second doses that fall before the horizon."""
    people, beta, rho, gamma, first, second = 1e6, 0.5, 0.2, 0.15, 0.54, 0.95
    p = vx.Problem(60)
    S, E, I, R, V = p.compartments(S=people - 5100, E=60, I=40, R=5000, V=0)
    one, two = p.doses(["one", "two"], every=10, gap=20)
    p.flow(S, E, beta * (1 - rho) * S * I / people)
    p.flow(E, I, 0.2 * E)
    p.flow(I, R, gamma * I)
    p.flow(S, V, S / people * (first * one + (second - first) * two))
    study = vx.analyse(p, {"one": [8000, 8000, 8000, 0, 0, 0]})
    end, k = study.tables["final_states"].set_index("state")["final"], beta * (1 - rho) / gamma
    left = k * (end["S"] + end["V"]) / people - math.log(end["S"])
    right = second * 240_000 / people + k * (people - 5000) / people - math.log(people - 5100)
    assert left == approx(right, abs=1e-6)


@pytest.mark.parametrize("r0", [0.5, 0.99, 1.01, 3])
def test_a_town_with_births_changes_stability_at_one(r0):
    """Sainz-Pardo and Valero, system 13 with theorems 5 and 6."""
    people, mu, sigma, gamma, rho, doses = 1e6, 4e-5, 0.2, 0.1, 0.3, 30.0
    stays = (sigma + mu) * (gamma + mu)
    beta = r0 * stays * (doses + mu * people) / (mu * people * sigma * (1 - rho))
    p = vx.Problem(30)
    compartments = S, E, I, R, V = p.compartments(S=people - 10, E=0, I=10, R=0, V=0)
    p.flow(None, S, mu * people)
    p.flow(S, E, beta * (1 - rho) * S * I / people)
    p.flow(E, I, sigma * E)
    p.flow(I, R, gamma * I)
    p.flow(S, V, S / people * p.control("p", min=0))
    for compartment in compartments:
        p.flow(compartment, None, mu * compartment)
    study = vx.analyse(p, {"p": doses})
    found, share = equilibria(study), people / (doses + mu * people)
    assert states(study, "disease-free") == approx([mu * people * share, 0, 0, 0, doses * share])
    assert found["r_effective"]["disease-free"] == approx(r0)
    assert study.summary["r0"] == approx(sigma * beta * (1 - rho) / stays)
    if r0 < 1:
        assert found["stability"].to_dict() == {"disease-free": "stable"}
        return
    assert found["stability"].to_dict() == {"disease-free": "unstable", "endemic": "stable"}
    s = stays * people / (sigma * beta * (1 - rho))
    i = (mu * people**2 - s * (doses + mu * people)) / (beta * (1 - rho) * s)
    expected = [s, (gamma + mu) / sigma * i, i, gamma / mu * i, doses / (mu * people) * s]
    assert states(study, "endemic") == approx(expected)


def test_each_variant_of_two_countries_has_its_own_r0():
    parts = vx.analyse(vx.example("two-countries")).tables["parts"].set_index("part")
    assert parts["r0"].to_dict() == approx({"wild": 0.3 / 0.1, "mutant": 1.2 * 0.3 / 0.1})


def test_each_of_542_towns_has_its_own_r0():
    p = vx.example("valencia-towns")
    expected = p.value(p["beta"] * (1 - p["rho"]) / (p["gamma1"] + p["gamma2"]))
    assert vx.analyse(p).tables["parts"]["r0"].tolist() == approx(expected.tolist())


def test_italys_shrinking_population_has_r0_but_no_equilibrium():
    p = vx.example("italy-ages")
    study, leaving = vx.analyse(p), p["gamma"] + p["covid_mortality"] + p["mortality"]
    beta = 4.072e-10 + math.exp(-0.07847 - 21.71985)
    assert study.summary["r0"] == approx(beta * p.value(vx.sum(p["population"] / leaving)))
    assert "No disease-free equilibrium" in study.summary["notes"]["equilibria"]
