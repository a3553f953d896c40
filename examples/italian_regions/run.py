"""From Italy's regional reports and deliveries to a fitted model, a plan and their reports."""

import sys
from pathlib import Path

import vaxopt as vx


def main(out: Path) -> None:
    fit = vx.fit(vx.load(Path(__file__).with_name("scenario.toml")))
    vx.save(fit, out / "fit")
    print(fit.message)

    plans = vx.compare(fit.problem, policies=["as-delivered", "pro-rata"], starts=1, workers=1)
    vx.save(plans, out / "plans")
    print(plans.table.to_string(index=False))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/italian-regions"))
