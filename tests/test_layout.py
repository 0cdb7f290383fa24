"""The wheel is whole, and the folders import only what the architecture allows."""

import ast
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {
    "models": "shrinkzoo/models",
    "samplers": "shrinkzoo/samplers",
    "em": "shrinkzoo/em",
    "workflow": "shrinkzoo",
    "shrinkzoo_cli": "shrinkzoo_cli",
}
NUMERICS = ["models.arrays", "models.numerics"]
TRANSITION = ["models", "samplers.common", "samplers.transition", "samplers.corrected"]
BELOW_WORKFLOW = ["models", "samplers", "em"]
MAY_IMPORT = {
    "models": [],
    "models/numerics": NUMERICS,
    "models/distributions": [*NUMERICS, "models.data"],
    "models/families": [*NUMERICS, "models.data.scalars", "models.distributions"],
    "models/data": [
        *NUMERICS,
        "models.compat",
        "models.families",
        "models.limits",
        "models.term",
        "models.likelihood.density",
    ],
    "models/likelihood": [
        *NUMERICS,
        "models.compat",
        "models.data",
        "models.description",
        "models.distributions",
        "models.families",
    ],
    "models/assembly": ["models"],
    "models/priors": ["models"],
    "samplers": ["models"],
    "samplers/common": TRANSITION,
    "samplers/mixture": TRANSITION,
    "samplers/slab": TRANSITION,
    "samplers/groups": TRANSITION,
    "em": ["models", "samplers"],
    "em/common": ["models", "em.result"],
    "em/icmm": ["models", "em.common", "em.fitting", "em.result"],
    "em/inference": ["models", "em.common", "em.result"],
    "em/latent": ["models"],
    "workflow/datasets": ["models", "readers", "graphs"],
    "workflow/readers": ["models"],
    "workflow/formulas": ["models", "readers", "results.alleles", "fitting.refit"],
    "workflow/results": [*BELOW_WORKFLOW, "formulas", "readers"],
    "workflow/fitting": [*BELOW_WORKFLOW, "results"],
    "workflow/storage": [*BELOW_WORKFLOW, "results"],
    "workflow/plots": [*BELOW_WORKFLOW, "results", "penalties"],
    "workflow/cli": [
        *BELOW_WORKFLOW,
        "shrinkzoo",
        "datasets",
        "fitting",
        "formulas",
        "graphs",
        "plots",
        "readers",
        "results",
        "storage",
        "shrinkzoo_cli",
    ],
    "shrinkzoo_cli": ["cli"],
}
"""Besides itself."""


def test_the_wheel_holds_every_source_file(tmp_path):
    expected = set()
    for folder, package in PACKAGES.items():
        copy = shutil.copytree(
            ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__", ".*")
        )
        expected |= {
            f"{package}/{path.relative_to(copy).as_posix()}" for path in copy.rglob("*") if path.is_file()
        }
    for name in "pyproject.toml", "README.md", "LICENSE", "NOTICE":
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def modules_imported(folder):
    found = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
    return {name.removeprefix("shrinkzoo.") + "." for name in found if name.startswith("shrinkzoo")}


@pytest.mark.parametrize(("folder", "allowed"), MAY_IMPORT.items())
def test_imports_go_only_downwards(folder, allowed):
    own = folder.removeprefix("workflow/").replace("/", ".")
    imported = modules_imported(folder)
    assert imported
    assert {
        name for name in imported if not name.startswith(tuple(f"{each}." for each in [own, *allowed]))
    } == set()


def test_every_subpackage_has_a_rule():
    found = {
        path.parent.relative_to(ROOT).as_posix()
        for top in PACKAGES
        for path in ROOT.glob(f"{top}/*/__init__.py")
    }
    assert found <= set(MAY_IMPORT)


def test_a_prior_never_sees_the_response():
    hidden = ("families", "data.design", "data.responses", "data.outcome", "description")
    hidden += ("assembly.regression",)
    assert not [
        name for name in modules_imported("models/priors") if name.removeprefix("models.").startswith(hidden)
    ]


@pytest.mark.parametrize("folder", PACKAGES)
def test_few_files_lie_loose(folder):
    assert len([path for path in (ROOT / folder).iterdir() if path.is_file()]) <= 8
