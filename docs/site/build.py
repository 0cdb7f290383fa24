"""Build the site in build/site, with no network and with warnings as errors.

The Markdown is written for the repository. This copies it to build/site-source, where relative links keep
their meaning, and adds what only Sphinx can read: the navigation, the gallery and the API pages.
"""

import base64
import html
import io
import json
import re
import shutil
import sys
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from PIL import Image
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE = ROOT / "build" / "site-source"
SITE = ROOT / "build" / "site"

HOME = ROOT / "README.md"
TUTORIAL, MANUAL, GALLERY, API = (
    ROOT / "docs" / f"{name}.md" for name in ("tutorial", "index", "case-studies", "api")
)
PAGE_TYPES = (".md", ".ipynb")
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
REMOTE = re.compile(r"<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)=[\"']((?:https?:)?//[^\"']+)")
THUMBNAIL = (640, 400)


def staged(path: Path) -> Path:
    return SOURCE / ("index.md" if path == HOME else path.relative_to(ROOT))


def cells(notebook: Path) -> list[dict[str, Any]]:
    return json.loads(notebook.read_text("utf-8"))["cells"]


def prose(page: Path) -> str:
    if page.suffix == ".md":
        return page.read_text("utf-8")
    return "\n\n".join("".join(cell["source"]) for cell in cells(page) if cell["cell_type"] == "markdown")


def linked(page: Path, text: str) -> list[Path]:
    """The files of the repository that this text of a page links to. Sphinx reports those that are absent."""
    targets = [(page.parent / link).resolve() for link in LINK.findall(text)]
    return [each for each in dict.fromkeys(targets) if each.is_file() and each.is_relative_to(ROOT)]


def copy(pages: list[Path]) -> list[Path]:
    """Copy these pages and whatever they lead to, and return all the pages among them."""
    files = list(pages)
    for path in files:
        staged(path).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix in PAGE_TYPES:
            files += [each for each in linked(path, prose(path)) if each not in files]
            staged(path).write_text(with_home_renamed(path), "utf-8")
        else:
            shutil.copy(path, staged(path))
    return [path for path in files if path.suffix in PAGE_TYPES]


def with_home_renamed(page: Path) -> str:
    def rename(link: re.Match[str]) -> str:
        return "/index.md" if (page.parent / link[0]).resolve() == HOME else link[0]

    return LINK.sub(rename, page.read_text("utf-8"))


def append(page: Path, text: str) -> None:
    with staged(page).open("a", encoding="utf-8") as file:
        file.write(f"\n{text}\n")


def name_of(page: Path) -> str:
    return "/" + page.relative_to(ROOT).with_suffix("").as_posix()


def toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["```{toctree}", *options, "", *entries, "```"])


def sections(page: Path) -> list[tuple[str, str]]:
    """Each second-level heading, and the text under it."""
    parts = re.split(r"^## (.*)\n", prose(page), flags=re.MULTILINE)
    return list(zip(parts[1::2], parts[2::2], strict=True))


def add_manual(pages: list[Path]) -> None:
    """The sidebar follows the manual's contents page. Pages that it does not list come last."""
    left = list(pages)
    for heading, text in sections(MANUAL):
        listed = [page for page in linked(MANUAL, text) if page in left]
        left = [page for page in left if page not in listed]
        if listed:
            append(MANUAL, toctree([name_of(page) for page in listed], heading))
    if left:
        append(MANUAL, toctree([name_of(page) for page in left], "More"))


def thumbnail(notebook: Path) -> Image.Image | None:
    """The figure of a cell that is tagged "thumbnail", or else the first."""
    tagged_first = sorted(cells(notebook), key=lambda c: "thumbnail" not in c["metadata"].get("tags", []))
    for cell in tagged_first:
        for output in cell.get("outputs", []):
            if png := output.get("data", {}).get("image/png"):
                image = Image.open(io.BytesIO(base64.b64decode("".join(png))))
                image.thumbnail(THUMBNAIL)
                return image
    return None


def card(notebook: Path) -> str:
    """Its figure, its title, and the question that it asks in bold."""
    text = prose(notebook)
    title = re.findall(r"^# (.*)", text, re.MULTILINE)[0]
    questions = [each for each in re.findall(r"\*\*(.+?)\*\*", text, re.DOTALL) if each.endswith("?")]
    question = re.sub(r"[*`$]", "", " ".join(questions[0].split())) if questions else ""
    picture = ""
    if image := thumbnail(notebook):
        image.save(SOURCE / "_extra" / "thumbnails" / f"{notebook.stem}.png")
        picture = f'<img src="../thumbnails/{notebook.stem}.png" alt="" class="dark-light">'
    words = f"<strong>{html.escape(title)}</strong><span>{html.escape(question)}</span>"
    return f'<a href="..{name_of(notebook)}.html">{picture}{words}</a>'


def add_gallery(studies: list[Path], others: list[Path]) -> None:
    (SOURCE / "_extra" / "thumbnails").mkdir(parents=True)
    append(GALLERY, "\n".join(['<div class="gallery">', *map(card, studies), "</div>"]))
    append(GALLERY, toctree([name_of(page) for page in studies + others]))


def add_api() -> None:
    """A page for each module of api.md, with the names that it lists."""
    entries = []
    (SOURCE / "docs" / "api").mkdir()
    for heading, text in sections(API):
        short = heading.strip("`")
        module = import_module(short.replace("sz", "shrinkzoo", 1))
        names = re.findall(rf"`{re.escape(short)}\.(\w+)`", text)
        lines = [short, "=" * len(short), "", f".. automodule:: {module.__name__}", "   :no-members:", ""]
        for name in names:
            value = getattr(module, name)
            kind = "autoclass" if isinstance(value, type) else "autofunction" if callable(value) else "data"
            all_fields = ["   :undoc-members:"] if is_dataclass(value) else []
            lines += [f".. {kind}:: {name}", *all_fields, ""]
        (SOURCE / "docs" / "api" / f"{module.__name__}.rst").write_text("\n".join(lines), "utf-8")
        entries.append(f"api/{module.__name__}")
    append(API, toctree(entries))


def stage() -> None:
    studies = sorted(ROOT.glob("case_studies/[0-9]*.ipynb"), key=lambda path: int(path.name.split("_")[0]))
    pages = copy([HOME, *sorted(ROOT.glob("docs/*.md")), *studies])
    tabs = {TUTORIAL: "Tutorial", MANUAL: "Manual", GALLERY: "Case studies", API: "API"}
    append(HOME, toctree([f"{label} <{name_of(page)}>" for page, label in tabs.items() if page in pages]))
    rest = [page for page in pages if page not in (HOME, *tabs, *studies)]
    beside_studies = [page for page in rest if page.is_relative_to(ROOT / "case_studies")]
    add_manual([page for page in rest if page not in beside_studies])
    add_gallery(studies, beside_studies)
    add_api()


def main() -> int | str:
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    stage()
    folders = ["-c", HERE, "-d", SOURCE / "_doctrees", SOURCE, SITE]
    if status := build_main(["--quiet", "--fail-on-warning", *map(str, folders)]):
        return status
    for page in SITE.rglob("*.html"):
        if remote := REMOTE.search(page.read_text("utf-8")):
            return f"{page} would not work offline, since it loads {remote[1]}"
    print(f"The site is at {(SITE / 'index.html').as_uri()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
