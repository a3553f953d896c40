"""Section 4 of Jiménez-Rodríguez et al.: Italy's rates as ratios of the reported series.

Prints each rate beside the paper's. The series has been revised since the paper was written.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
from scipy.stats import linregress

import vaxopt as vx

MONTH = slice("2020-11-16", "2020-12-15")
BETA0 = 4.072e-10
PAPER = {"a": -0.07847, "b": -21.71985, "mu_star": 9.1416e-4}
# The periods of the paper's Table 4, with its rate of recovery in each.
RECOVERY = {
    ("2020-11-16", "2020-12-15"): 0.03192,
    ("2020-12-16", "2021-01-15"): 0.03099,
    ("2021-01-16", "2021-02-15"): 0.03594,
    ("2021-02-15", "2021-03-08"): 0.03125,
}


def observed_ratios() -> pd.DataFrame:
    """Each day's new cases, recoveries and deaths, over the cases active the day before."""
    problem = vx.example("italy-ages")
    series = vx.read_table(files("vaxopt") / "data/examples/italy-ages/observed.csv")
    series = series.set_index("date")
    active = series["active"].shift()
    susceptible = problem.value("population").sum() - series["cumulative_cases"].shift()
    ratios = {
        "beta": series["new_cases"] / (active * susceptible),
        "gamma": series["cumulative_recovered"].diff() / active,
        "mu_star": series["cumulative_deaths"].diff() / active,
    }
    return pd.DataFrame(ratios).dropna()


def regression(beta: pd.Series, beta0: float):
    """The line a t + b through log |beta - beta0|, where t is 1 on the first day."""
    return linregress(np.arange(1, len(beta) + 1), np.log(np.abs(beta - beta0)))


def calibration() -> pd.DataFrame:
    ratios = observed_ratios()
    month = ratios.loc[MONTH]
    line = regression(month["beta"], BETA0)
    ours = {"a": line.slope, "b": line.intercept, "mu_star": month["mu_star"].mean()}
    rows = {name: (PAPER[name], value) for name, value in ours.items()}
    for (first, last), gamma in RECOVERY.items():
        rows[f"gamma from {first}"] = gamma, ratios.loc[first:last, "gamma"].mean()
    return pd.DataFrame.from_dict(rows, orient="index", columns=["paper", "from the series"])


if __name__ == "__main__":
    print(calibration().to_string(float_format="{:.5g}".format))
    # The paper chose beta0 for the best regression, which it no longer gives.
    beta = observed_ratios().loc[MONTH, "beta"]
    fits = {beta0: regression(beta, beta0).rvalue ** 2 for beta0 in np.linspace(0, 6e-10, 601)}
    best = max(fits, key=fits.get)
    print(
        f"\nWith the paper's beta0 of {BETA0:g}, R2 is {regression(beta, BETA0).rvalue ** 2:.2f}."
    )
    print(f"The greatest R2 is {fits[best]:.2f}, with a beta0 of {best:g}.")
