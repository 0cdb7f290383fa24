"""The Python in the README and the manual runs, and what they list and draw is true of the code."""

import functools
import html
import inspect
import re
import runpy
from importlib import import_module
from pathlib import Path

import pymc as pm
import pytest

import shrinkzoo as sz

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = {
    page.name: BLOCK.findall(page.read_text("utf-8"))
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
FIGURES = runpy.run_path(str(ROOT / "docs" / "figures" / "draw.py"))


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


def public_names(path):
    """Those of a module and of its public modules. One that `sz` itself offers is named only there."""
    module = import_module(path.replace("sz", "shrinkzoo", 1))
    own = [
        name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
    ]
    found = {}
    for name in getattr(module, "__all__", [name for name in own if not name.startswith("_")]):
        value = getattr(module, name)
        if inspect.ismodule(value):
            found |= public_names(f"{path}.{name}")
        elif module is sz or value is not getattr(sz, name, None):
            found[f"{path}.{name}"] = value
    return found


def test_the_api_reference_lists_the_public_names():
    public = public_names("sz") | public_names("sz.estimators")
    parts = re.split(r"^## `(.*)`$", (ROOT / "docs" / "api.md").read_text("utf-8"), flags=re.MULTILINE)
    listed = [
        name
        for module, text in zip(parts[1::2], parts[2::2], strict=True)
        for name in re.findall(rf"`({re.escape(module)}\.\w+)`", text)
    ]
    assert sorted(listed) == sorted(public)
    assert [name for name, value in public.items() if not value.__doc__] == []


@pytest.mark.parametrize("prior", FIGURES["GRAPHS"])
def test_each_graph_is_its_models(prior):
    drawn = html.unescape((ROOT / "docs" / "figures" / f"{prior}_graph.svg").read_text("utf-8"))
    graph = pm.model_graph.ModelGraph(FIGURES["model"](prior, **FIGURES["GRAPHS"][prior]))
    edges = {(parent, child) for child, parents in graph.make_compute_graph().items() for parent in parents}
    assert set(re.findall(r"<title>(\w+)->(\w+)</title>", drawn)) == edges, "Run `make figures`."


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / (path or page.name)
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
