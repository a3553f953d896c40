"""`vaxopt report`."""

from argparse import ArgumentParser, Namespace


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result folder")
    parser.add_argument(
        "--format",
        action="append",
        metavar="html|md|xlsx",
        help="may be repeated, or a list with commas (default: all three, and PNG figures)",
    )
    parser.add_argument(
        "--figures", action="append", metavar="png|svg|pdf", help="write each figure as a file"
    )
    parser.add_argument("--out", metavar="DIR", help="where to write (default: the result folder)")


def run(arguments: Namespace) -> int:
    from vaxopt.reports.export import report

    written = report(
        arguments.folder, arguments.out, formats=arguments.format, figures=arguments.figures
    )
    for path in written:
        print(path)
    return 0
