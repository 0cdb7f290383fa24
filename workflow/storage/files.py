"""``save`` and ``load``."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.compat import from_groups, groups_of
from shrinkzoo.results.upgrade import upgraded
from shrinkzoo.results.view import regressions_in
from shrinkzoo.storage import fits, labels

FORMAT = 3
"""Format 3 renames the constants, which ``layout.dataset`` reads under either name."""
ENGINE: Any = "h5netcdf"


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces ``path`` once it is whole. After a failure, ``path`` is as it was."""
    path = Path(path).expanduser().resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    temporary = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a ``MapFit`` or a posterior to a NetCDF file, which ArviZ and xarray also open."""
    if isinstance(result, MapFit):
        kind = "MapFit"
        groups = fits.to_groups(result)
    elif isinstance(result, dict):
        raise TypeError("A file holds one mode. Save each of this dictionary's in turn.")
    else:
        regressions_in(result)
        kind = "posterior"
        groups = groups_of(result)
    header = {"shrinkzoo_format": FORMAT, "shrinkzoo_kind": kind, "shrinkzoo_version": version("shrinkzoo")}
    root = labels.encode(xr.Dataset(attrs=getattr(result, "attrs", {})))
    with atomic(path) as temporary:
        root.assign_attrs(header).to_netcdf(temporary, engine=ENGINE)
        for name, group in groups.items():
            plain = labels.encode(group)
            encoding = {
                key: {"zlib": True, "complevel": 1}
                for key, each in plain.data_vars.items()
                if each.dtype.kind in "biuf" and each.size > 500
            }
            plain.to_netcdf(temporary, mode="a", group=name, engine=ENGINE, encoding=encoding)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what ``save`` wrote, with this or any earlier version. Nothing in the file is run as code."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine=ENGINE) as tree:
                header = dict(tree.attrs)
                groups = {
                    name: child.to_dataset(inherit=False).load() for name, child in tree.children.items()
                }
        except Exception as error:  # HDF5 reports damage in many ways.
            raise ValueError(
                f"{path} is not a saved result, or is damaged: it cannot be read as NetCDF."
            ) from error
    if "shrinkzoo_format" not in header:
        raise ValueError(f"{path} is NetCDF, but was not written by shrinkzoo's save. Try arviz.from_netcdf.")
    found, kind, writer = (header.pop(f"shrinkzoo_{key}", None) for key in ("format", "kind", "version"))
    if found not in range(1, FORMAT + 1):
        raise ValueError(
            f"{path} has format version {found}, from shrinkzoo {writer}. This shrinkzoo reads up to version "
            f"{FORMAT}: upgrade it."
        )
    try:
        groups = {name: labels.decode(group) for name, group in groups.items()}
        if kind == "MapFit":
            return fits.from_groups(groups)
        result = from_groups(groups)
        regressions_in(result)
        with suppress(ValueError):  # If it was cut down before it was saved, whatever reads it will say so.
            result = upgraded(result)
        result.attrs = labels.decode(xr.Dataset(attrs=header)).attrs
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: part of the result is missing or altered ({error}).") from error
    return result
