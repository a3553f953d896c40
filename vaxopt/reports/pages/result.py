"""The report of one plan, or of the reason that there is none."""

from vaxopt.reports.document import Document
from vaxopt.solvers.result import Result


def page(result: Result) -> Document:
    return Document(result.name, result.status, [result.message])
