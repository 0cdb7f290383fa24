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
}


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


@pytest.mark.parametrize("folder", ["models", "samplers", "em"])
def test_a_folder_imports_only_itself_and_models(folder):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
    ours = {".".join(name.split(".")[:2]) for name in imported if name.split(".")[0] == "shrinkzoo"}
    assert ours == {"shrinkzoo.models", f"shrinkzoo.{folder}"}
