"""The docs say what the code does."""

import re
import runpy

import pytest
from support import ROOT

import cosim

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_study_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/make_study_reference.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_example_study_file_is_valid(tmp_path):
    (tmp_path / "study.toml").write_text(blocks("docs/study-file.md", "toml")[0], "utf-8")
    assert cosim.load_study(tmp_path).optimize.candidates[0].max_sites == 2


def test_the_scripting_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/scripting.md", "python")[0], names)
    assert (names["best"].verdict, names["doubled"].verdict) == ("pass", "fail")
