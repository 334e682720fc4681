"""The manual lists what is public, its examples run, and its site needs no other host."""

import importlib
import re

import pytest

import jchb
from jchb.cli.parser import _parser
from tests.support import ROOT, python

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
API = "\n".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "api")
ENTRIES = re.findall(r"^::: (\S+)", API, re.MULTILINE)


def public(module):
    for name in module.__all__:
        yield f"{module.__name__}.{name}"
        if isinstance(getattr(module, name), type(module)):
            yield from public(importlib.import_module(f"jchb.{name}"))


def test_the_reference_has_each_public_name_once_and_no_other():
    assert sorted(ENTRIES) == sorted(public(jchb))


@pytest.mark.parametrize("kind", ["Result", "Scan", "Estimate", "Derived", "Curve", "Point"])
def test_the_reference_lists_the_methods_of_results(kind):
    entry = re.search(rf"^::: jchb.{kind}$(\n .*)*", API, re.MULTILINE)[0]
    own = {name for name in vars(getattr(jchb, kind)) if not name.startswith("_")}
    assert own <= set(re.findall(r"\w+", entry))


def test_the_reference_lists_every_flag_of_the_command():
    usage = "".join(command.format_usage() for command in _parser()[1].values())
    page = (ROOT / "docs/reference/command.md").read_text(encoding="utf-8")
    flags = page.split("## Flags")[1].split("\n## ")[0]
    assert set(re.findall(r"--\w[\w-]+", flags)) == set(re.findall(r"--[\w-]+", usage))


def test_the_changelog_and_the_citation_name_this_release():
    assert re.search("^## (.*)", PAGES[1].read_text(encoding="utf-8"), re.M)[1] == jchb.__version__
    assert f"\nversion: {jchb.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def examples(page):
    """Blocks marked `python` run; `py` marks those that need a process of their own."""
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


# `solve` goes by the clock, so its run differs each time, and a few are doubted by chance.
EPILOGUE = """
for value in [value for value in globals().values() if isinstance(value, jchb.Result)]:
    assert value.verdict == "ok" or (value.attempts and value.verdict == "suspect"), value
"""


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_in_the_manual_run_in_a_fresh_process_with_jaxs_defaults(page, tmp_path):
    script = "import matplotlib; matplotlib.use('Agg')\n" + "".join(examples(page)) + EPILOGUE
    child = python(
        "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-c", script, cwd=tmp_path
    )
    errors = child.communicate()[1]
    assert child.returncode == 0, errors


def test_links_in_the_manual_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.slow
def test_the_site_builds_with_its_formulas_figures_and_entries(tmp_path):
    child = python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    errors = child.communicate()[1]
    assert child.returncode == 0, errors
    pages = {path: path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.html")}
    everything = "".join(pages.values())
    assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', everything)
    assert "<mfrac>" in pages[tmp_path / "methods/heat-bath/index.html"]
    assert "arithmatex" not in everything and "$$" not in everything
    modules = {name.rpartition(".")[0] for name in ENTRIES}  # each has a heading of its own
    anchors = {name.replace(".", "") if name in modules else name for name in ENTRIES}
    assert not {anchor for anchor in anchors if f'id="{anchor}"' not in everything}
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        assert "<img" in pages[tmp_path / "tutorials" / notebook.stem / "index.html"]
    assert "confirmed_by" in (tmp_path / "search/search_index.json").read_text(encoding="utf-8")
