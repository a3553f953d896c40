"""Score a plan from a spreadsheet against the optimum. The plan is made up.

The same from the command line: vaxopt compare denmark --plan plan.xlsx --policy pro-rata
"""

import sys
from pathlib import Path

import vaxopt as vx


def main(out: Path) -> None:
    plan = Path(__file__).with_name("plan.xlsx")
    study = vx.compare(vx.example("denmark"), plans={"ministry": plan}, policies=["pro-rata"])
    vx.save(study, out)
    print(study.table[["method", "objective", "feasible", "gap"]].to_string(index=False))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/ministry-plan"))
