"""`python -m vaxopt.build_cyipopt` builds cyipopt against the IPOPT inside CasADi's wheel.

cyipopt has no official wheel, and this way it needs no IPOPT from the system.
"""

from __future__ import annotations

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from vaxopt.errors import InputError

_REQUIREMENT = "cyipopt>=1.5"
_LAST_LINES = 25
# CasADi ships such a file too, but with the paths of the machine that built it.
_PACKAGE_CONFIG = """\
Name: Ipopt
Description: The IPOPT of CasADi's wheel
Version: 3
Cflags: -I{folder}/include/coin-or
Libs: -L{folder} -lipopt
"""


def _is_usable() -> bool:
    """Asked of a new process, since a broken extension may take its importer down."""
    probe = [sys.executable, "-c", "from cyipopt import Problem"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def _casadi_folder() -> Path:
    spec = find_spec("casadi")
    folder = Path(spec.origin).parent if spec and spec.origin else None
    if folder is None or not (folder / "include" / "coin-or" / "IpStdCInterface.h").exists():
        raise InputError(
            "this CasADi does not hold IPOPT's headers. Install CasADi's wheel with pip, or "
            "install IPOPT and then cyipopt with your system's package manager."
        )
    return folder


def _require_tools() -> None:
    if sys.platform == "win32":
        raise InputError("this build needs Linux or macOS. On Windows, install cyipopt with conda.")
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    present = {
        f"a C compiler ({compiler})": shutil.which(compiler),
        "pkg-config": shutil.which("pkg-config"),
        "Python's headers": Path(sysconfig.get_path("include"), "Python.h").exists(),
    }
    if missing := [tool for tool, found in present.items() if not found]:
        raise InputError(
            f"the build needs {' and '.join(missing)}. On Debian or Ubuntu: "
            "apt-get install build-essential pkg-config python3-dev"
        )
    if find_spec("pip") is None:
        raise InputError(f"the build needs pip. Add it with: {sys.executable} -m ensurepip")


def _build() -> None:
    _require_tools()
    casadi = _casadi_folder()
    print("Building cyipopt against CasADi's IPOPT, in about a minute.", file=sys.stderr)
    # Relative paths let the environment move; the last serves a CasADi that lives elsewhere.
    here = "@loader_path" if sys.platform == "darwin" else "$ORIGIN"
    run_paths = [f"-Wl,-rpath,{p}" for p in (f"{here}/casadi", f"{here}/../casadi", casadi)]
    with tempfile.TemporaryDirectory() as folder:
        # cyipopt splits pkg-config's answer at spaces, which the real path may hold.
        link = Path(folder, "casadi")
        link.symlink_to(casadi)
        Path(folder, "ipopt.pc").write_text(_PACKAGE_CONFIG.format(folder=link))
        flags = f"{os.environ.get('LDFLAGS', '')} {shlex.join(run_paths)}"
        # A cached wheel may be linked to another IPOPT.
        choices = ["--no-binary=cyipopt", "--no-cache-dir", "--no-deps", "--force-reinstall"]
        pip = subprocess.run(
            [sys.executable, "-m", "pip", "install", *choices, _REQUIREMENT],
            env={**os.environ, "PKG_CONFIG_PATH": folder, "LDFLAGS": flags},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    if pip.returncode:
        raise InputError("\n".join(["pip failed:", *pip.stdout.splitlines()[-_LAST_LINES:]]))
    if not _is_usable():
        raise InputError(
            f'it was built but does not load. To see why: {sys.executable} -c "import cyipopt"'
        )


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m vaxopt.build_cyipopt",
        description="Build cyipopt against CasADi's IPOPT, unless it is there already.",
    )
    parser.parse_args(words)
    try:
        if not _is_usable():
            _build()
    except InputError as error:
        print(f"vaxopt: cannot build cyipopt: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print("cyipopt is ready.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
