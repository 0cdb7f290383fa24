"""Help and mistakes are answered without the library, and any import of the library registers the steps."""

import subprocess
import sys
import tomllib
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import shrinkzoo as sz
from shrinkzoo.factories import PRIORS
from shrinkzoo.models.families import FAMILIES
from shrinkzoo_cli import names

ROOT = Path(__file__).parents[2]
HEAVY = {"shrinkzoo", "numpy", "pandas", "pymc", "rich"}


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], cwd=ROOT, capture_output=True, text=True)


def console_script(*arguments):
    """Its exit status, all that it printed, and the packages that it imported."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    module, function = project["scripts"]["shrinkzoo"].split(":")
    list_modules = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    run = python(f"{list_modules}; import {module}; {module}.{function}()", *arguments)
    return run.returncode, run.stdout + run.stderr, set(run.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(
    ("line", "status", "answer"),
    [
        ("", 0, "Usage: shrinkzoo"),
        ("--help", 0, "Usage: shrinkzoo"),
        *(
            (f"{name} --help", 0, f"Usage: shrinkzoo {name}")
            for name in ("fit", "predict", "compare", "demo")
        ),
        ("fitt", 1, "shrinkzoo: No such command"),
        ("fit data.csv --priro neg", 1, "shrinkzoo: No such option"),
        ("fit data.csv", 1, "shrinkzoo: Missing option"),
        ("demo --draws many", 1, "shrinkzoo: Invalid value"),
    ],
)
def test_help_and_mistakes_import_nothing_heavy(line, status, answer):
    returned, printed, imported = console_script(*line.split())
    assert returned == status
    assert answer in printed
    assert "typer" in imported
    assert imported & HEAVY == set()


def test_a_well_formed_command_reaches_the_library():
    status, printed, imported = console_script("demo", "--out", "effects.txt")
    assert status == 1
    assert "shrinkzoo: --out must be" in printed
    assert {"shrinkzoo", "pymc"} <= imported


def test_the_help_lists_the_librarys_priors_and_families():
    assert list(names.PRIORS) == PRIORS
    assert list(names.FAMILIES) == list(FAMILIES)


STEP_IS_OURS = """
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
print([step.__name__ for step in assign_step_methods(model, methods=pm.STEP_METHODS)[1]])
"""


def test_importing_a_factory_alone_registers_its_step():
    build = "from shrinkzoo.models import neg; model = neg([[0, 1], [1, 3], [2, 2], [5, 1]], [1, 0, 3, 2])"
    run = python(build + STEP_IS_OURS)
    assert run.stdout.strip() == "['ScaleMixtureGibbs']", run.stderr


@pytest.mark.heavy
def test_unpickling_a_model_registers_its_step(tmp_path):
    X = np.random.default_rng(0).normal(size=(20, 4))
    path = tmp_path / "model.pickle"
    path.write_bytes(cloudpickle.dumps(sz.models.neg(X[:, 1:], X[:, 0])))
    run = python("import pickle, sys; model = pickle.load(open(sys.argv[1], 'rb'))" + STEP_IS_OURS, str(path))
    assert run.stdout.strip() == "['ScaleMixtureGibbs']", run.stderr
