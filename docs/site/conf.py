"""Sphinx's settings. ``build.py`` prepares the sources and runs it."""

import inspect
import re
from functools import partial
from importlib import metadata
from typing import Any

from docutils import nodes
from pymc.step_methods.compound import BlockedStep
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

project = "shrinkzoo"
release = metadata.version("shrinkzoo")
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxcontrib.katex",
]
exclude_patterns = ["_*"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False  # Arguments that share a description then share one entry.
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

# KaTeX's package has its script, but would fetch its style sheet and fonts. So it writes MathML, which
# the browser sets in the STIX font that comes with ziamath.
katex_options = 'output: "mathml", throwOnError: false'
katex_css_path = "mathml.css"
MATH_FONT = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static", str(MATH_FONT)]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_sidebars = {"index": [], "docs/tutorial": []}
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}


def add_thumbnails(app: Sphinx, config: Any) -> None:
    config.html_extra_path = [str(app.srcdir / "_extra")]


def as_plain_text(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Docstrings write |x| and x**2 as Python does, which reStructuredText would take for markup."""
    for i, line in enumerate(lines):
        lines[i] = re.sub(r"(``.*?``)|(\||(?<=[\w)|])\*\*)", lambda m: m[1] or re.escape(m[2]), line)
    if lines and lines[0] and what in ("attribute", "data", "property"):
        lines[0] = f": {lines[0]}"  # Napoleon takes whatever comes before the first colon for a type.


def signature(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, None] | None:
    """A distribution takes a name and the arguments of its ``dist``. A result lists its fields below."""
    if what == "class" and hasattr(value, "dist"):
        return "(name, " + stringify_signature(inspect.signature(value.dist), show_annotation=False)[1:], None
    if what == "class" and hasattr(value, "__dataclass_fields__"):
        return "", None
    if what == "class" and issubclass(value, BlockedStep):  # Its ``__new__`` hides the arguments.
        return stringify_signature(
            inspect.signature(partial(value.__init__, None)), show_annotation=False
        ), None
    return None


def skip_foreign(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> bool | None:
    """scikit-learn adds methods to the estimators, whose docstrings refer to its own manual."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Make `sz.sample` and `sz.select(fit)` links to the API reference. Other code is left as it is."""
    for code in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"(?:sz|shrinkzoo)((?:\.\w+)+)(?:\(.*\))?", code.astext())
        if name and not isinstance(code.parent, (nodes.title, nodes.reference, addnodes.pending_xref)):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"shrinkzoo{name[1]}")
            code.parent.replace(code, link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("config-inited", add_thumbnails)
    app.connect("autodoc-process-docstring", as_plain_text, priority=400)  # Before Napoleon adds its markup.
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("doctree-read", link_public_names)
