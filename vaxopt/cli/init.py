"""`vaxopt init`."""

import shutil
from argparse import ArgumentParser, Namespace
from pathlib import Path

from vaxopt.errors import InputError
from vaxopt.scenarios.loading import FILE_NAME, example_folder


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("example", metavar="EXAMPLE", help="a name from `vaxopt examples`")
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to put the copy")


def run(arguments: Namespace) -> int:
    folder: Path = arguments.folder
    files = sorted(path for path in example_folder(arguments.example).iterdir() if path.is_file())
    if taken := [folder / file.name for file in files if (folder / file.name).exists()]:
        raise InputError(f"{taken[0]} exists already. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    print(f"Wrote {', '.join(file.name for file in files)} to {folder}.")
    print(f"Edit them, then run: vaxopt solve {folder / FILE_NAME}")
    return 0
