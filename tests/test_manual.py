"""The Python in the README and the manual runs."""

import functools
import re
import runpy
from pathlib import Path

import pytest

import shrinkzoo as sz

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = {
    page.name: BLOCK.findall(page.read_text("utf-8"))
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.heavy_after_first
@pytest.mark.filterwarnings("error::shrinkzoo.ConvergenceWarning")
@pytest.mark.parametrize("page", sorted(name for name, blocks in PAGES.items() if blocks))
def test_examples(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sz, "sample", functools.partial(sz.sample, draws=30, tune=20, chains=2, cores=1))
    names = {}
    for block in PAGES[page]:
        exec(block, names)
        for expression, shown in re.findall(r"^(\S.*?)  # (\[.*\])$", block, re.MULTILINE):
            assert repr(eval(expression, names)) == shown


def test_the_api_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["reference"]()
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == made, "Run `make docs`."


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / (path or page.name)
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
