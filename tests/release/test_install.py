import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*words, **options):
    return subprocess.run(words, check=True, capture_output=True, text=True, **options).stdout


def as_a_wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source / "dist", source)
    return next(source.glob("dist/*.whl"))


def as_a_git_url(source):
    if shutil.which("git") is None and not os.environ.get("CI"):
        pytest.skip("needs git")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]):
        run("git", *words, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("packed", [as_a_wheel, as_a_git_url])
def test_an_install_outside_the_checkout_has_every_file_and_solves(packed, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "vaxopt", source / "vaxopt", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, packed(source))
    files = [
        {path.relative_to(top) for path in (top / "vaxopt").rglob("*.*")} for top in (source, site)
    ]
    assert files[0] == files[1]
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(
        sys.executable, "-c", "import vaxopt; print(vaxopt.__file__)", **options
    )
    assert "10.1115" in run(site / "bin/vaxopt", "solve", "mexico-city", **options)
    assert (tmp_path / "results/mexico-city/report.html").exists()
