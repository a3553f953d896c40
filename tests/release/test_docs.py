import re
import shlex
import tomllib
from pathlib import Path

import pytest

import vaxopt as vx
from vaxopt.cli.main import _parser
from vaxopt.formulations import NAMES, formulation_named

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.M | re.S)


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


@pytest.mark.parametrize("page", pages_with("python"))
def test_a_pages_python_runs_and_solves_what_it_poses(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cases.csv").write_text("date,region,deaths\n2021-01-01,North,3\n")
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)
        found = [value for value in names.values() if isinstance(value, vx.Result | vx.Study)]
        assert all(each.status != "failed" for each in found)


def test_the_model_in_a_file_is_the_one_in_python(tmp_path):
    [scenario], names = blocks("own-model.md", "toml"), {}
    (tmp_path / "model.toml").write_text(scenario)
    exec(blocks("own-model.md", "python")[0].partition("result =")[0], names)
    one, other = (
        vx.simulate(p, policy="pro-rata") for p in (vx.load(tmp_path / "model.toml"), names["p"])
    )
    assert one.outcomes == pytest.approx(other.outcomes)
    assert one.objective == pytest.approx(other.objective)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_a_pages_toml_parses(page):
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@pytest.mark.parametrize("page", pages_with("sh"))
def test_a_pages_commands_use_flags_that_exist(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for line in (line for line in lines if line.startswith("vaxopt ")):
        words = shlex.split(line.partition(" > ")[0], comments=True)[1:]
        assert _parser(words).parse_args(words).command == words[0]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_manual_names_all_that_is_public():
    assert [
        name for name in vx.__all__ if not re.search(rf"`{name}\b", text_of("reference.md"))
    ] == []
    assert [
        page for page in PAGES if page != "README.md" and page not in text_of("README.md")
    ] == []
    for name in NAMES:
        section = text_of("formulations.md").split(f"## {name}\n")[1].split("\n## ")[0]
        assert re.findall(r"^\| `(\w+)`", section, re.M) == list(formulation_named(name).inputs)
