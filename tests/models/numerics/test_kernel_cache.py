import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import shrinkzoo

HEADER = "from shrinkzoo.models.numerics.compiled import kernel\n"
CALLEE = HEADER + "@kernel\ndef inner():\n    return {}\n"
CALLER = HEADER + "from shrinkzoo.callee import inner\n@kernel\ndef outer():\n    return inner()\n"
RUN = "from shrinkzoo.caller import outer; print(outer(), len(outer.from_python.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with one kernel that calls another in a second file."""
    copy = tmp_path / "shrinkzoo"
    shutil.copytree(Path(shrinkzoo.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "callee.py").write_text(CALLEE.format(1))
    (copy / "caller.py").write_text(CALLER)
    return copy


def run(package, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA", "PYTENSOR"))}
    command = [sys.executable, "-c", RUN]
    return subprocess.check_output(
        command, cwd=package.parent, env=inherited | environment, text=True
    ).split()


@pytest.mark.heavy
def test_an_upgrade_to_another_file_reaches_a_cached_kernel(package):
    for name in "__init__.py", "models/__init__.py":  # They import PyMC, which takes seconds.
        (package / name).write_text("")
    assert run(package) == ["1", "0"]
    assert run(package) == ["1", "1"]
    (package / "callee.py").write_text(CALLEE.format(22))
    assert run(package) == ["22", "0"]


@pytest.mark.heavy
def test_it_runs_where_no_cache_folder_can_be_made(package):
    """Files stand where the folders would go, since permissions do not stop root."""
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    home = package.parent / "home"
    home.touch()
    assert run(package, HOME=str(home), XDG_CACHE_HOME=str(home / "cache")) == ["1", "0"]


@pytest.mark.heavy
def test_only_a_process_that_compiles_says_so(package):
    for name in "__init__.py", "models/__init__.py":
        (package / name).write_text("")
    watched = f"from shrinkzoo.models.numerics.waiting import *\nwith watching_compilation(): {RUN}"
    watched += "\nassert gc.isenabled()"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    options = {"cwd": package.parent, "env": environment, "text": True, "capture_output": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", watched], **options).stderr for _ in range(2))
    assert first.count("Compiling") == 1
    assert not second
