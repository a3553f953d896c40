"""The report of `closed_loop`."""

from vaxopt.reports.document import Block, Document, Grid, Section
from vaxopt.reports.pages.replan import headline, shared_sections
from vaxopt.studies.study import Study


def page(study: Study) -> Document:
    steps, policy = study.tables["steps"], study.summary["policy"]
    answer = [study.message]
    if policy is not None:
        answer.append(f"All three plans come from the policy {policy}.")
    learning: list[Block] = [
        Grid(
            "Where the planner's model was wrong; a table by its mean", study.tables["parameters"]
        ),
        Grid("At each replanning: the objective expected, and the refitted values", steps),
    ]
    sections = shared_sections(study, list(steps.get("day", [])))
    sections.append(Section("What the planner learnt", learning))
    return Document(f"Closed loop: {study.name}", study.status, answer, headline(study), sections)
