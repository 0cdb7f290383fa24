import errno
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import shrinkzoo
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.kernel_cache import reached_from

HEADER = "from shrinkzoo.models.numerics.compiled import kernel\n"
CALLEE = HEADER + "@kernel\ndef inner():\n    return {}\n"
CALLER = HEADER + "from shrinkzoo.callee import inner\n@kernel\ndef outer():\n    return inner()\n"
RUN = "from shrinkzoo.caller import outer; print(outer(), len(outer.from_python.dispatcher.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with one kernel that calls another in a second file."""
    copy = tmp_path / "shrinkzoo"
    shutil.copytree(Path(shrinkzoo.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "__init__.py", "models/__init__.py":  # They import PyMC, which takes seconds.
        (copy / name).write_text("")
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


def count_a_call(calls, then_fail):
    calls[0] += 1
    if then_fail:
        raise ValueError("from the kernel")
    return calls[0]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("left", [0.0, 0.5])
def test_a_damaged_cache_is_passed_over_and_then_replaced(cache, suffix, left):
    """Each new kernel of the function stands for another process."""
    kernel(count_a_call)(np.zeros(1), False)
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(left * path.stat().st_size)])
    later = [kernel(count_a_call) for _ in range(3)]
    assert [each(np.zeros(1), False) for each in later] == [1, 1, 1]
    assert later[-1].from_python.dispatcher.stats.cache_hits


def test_a_full_disk_is_no_error(cache, monkeypatch):
    def no_space(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", no_space)
    assert kernel(count_a_call)(np.zeros(1), False) == 1
    assert not list(cache.rglob("*.nb?"))


def test_a_kernel_that_raises_is_not_run_again(cache):
    calls = np.zeros(1)
    with pytest.raises(ValueError, match="from the kernel"):
        kernel(count_a_call)(calls, True)
    assert calls[0] == 1


@pytest.mark.heavy
def test_the_manuals_settings_let_it_import_under_a_read_only_home(tmp_path):
    home = tmp_path / "home"
    home.touch()
    (tmp_path / "cache").mkdir()
    settings = {"HOME": str(home), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'cache'}"}
    settings["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    subprocess.run([sys.executable, "-c", "import shrinkzoo"], env=os.environ | settings, check=True)


@pytest.mark.heavy
def test_only_a_process_that_compiles_says_so(package):
    watched = f"from shrinkzoo.models.numerics.waiting import *\nwith watching_compilation(): {RUN}"
    watched += "\nassert gc.isenabled()"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    options = {"cwd": package.parent, "env": environment, "text": True, "capture_output": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", watched], **options).stderr for _ in range(2))
    assert first.count("Compiling") == 1
    assert not second


def test_an_edit_outside_the_numerics_recompiles_no_kernel():
    modules = {name: module for name, module in sys.modules.items() if name.startswith("shrinkzoo.")}
    compiled = {
        name for name, module in modules.items() if re.search(r"(?m)^@\w*kernel", inspect.getsource(module))
    }
    assert "shrinkzoo.samplers.slab.sweep" in compiled
    for name in compiled:
        assert {each for each in reached_from(name) - compiled if ".numerics." not in each} == set(), name
