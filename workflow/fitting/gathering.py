"""The outcomes of many tasks: gathered under a progress bar, and kept if the run is stopped."""

import os
import pickle
import tempfile
import threading
import warnings
import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from shrinkzoo.models.compat import groups_of, is_posterior
from shrinkzoo.results.selection import select
from shrinkzoo.results.summaries import summary

MOST_HELD = 2**27
"""The bytes of posteriors that stay in memory. Later ones wait on disk, so a scan's memory stays flat."""


class Stopped(Exception):
    """In place of a result that Ctrl-C left unfinished."""


class _Shelved(NamedTuple):
    start: int
    size: int


class Results(Mapping[Hashable, Any]):
    """The results that succeeded, by name. ``errors`` holds the exception of each that did not."""

    def __init__(
        self, names: Iterable[Hashable], levels: Sequence[str], known: Iterable[tuple[Hashable, Any]] = ()
    ) -> None:
        self._names = list(names)
        self._levels = list(levels)
        self._results: dict[Hashable, Any] = {}
        self._held = 0
        self._lock = threading.Lock()
        self.errors: dict[Hashable, Exception] = {}
        for name, outcome in known:
            self._add(name, outcome)

    def __getitem__(self, name: Hashable) -> Any:
        if name in self.errors:
            raise KeyError(f"{name!r} failed: {self.errors[name]}")
        if not isinstance(found := self._results[name], _Shelved):
            return found
        with self._lock:
            self._shelf.seek(found.start)
            return pickle.loads(self._shelf.read(found.size))

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return (name for name in self._names if name in self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"Results: {len(self)} succeeded, {len(self.errors)} failed"

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (self._names, self._levels, [*self.errors.items(), *self.items()])

    def _add(self, name: Hashable, outcome: Any) -> None:
        if isinstance(outcome, Exception):
            self.errors[name] = outcome
            return
        if is_posterior(outcome):
            self._held += sum(group.nbytes for group in groups_of(outcome).values())
            if self._held > MOST_HELD:
                with self._lock:
                    start = self._shelf.seek(0, os.SEEK_END)
                    outcome = _Shelved(
                        start, self._shelf.write(pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))
                    )
        self._results[name] = outcome

    @cached_property
    def _shelf(self) -> Any:
        """A file with no name, which goes when the results do."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def selected(self, fdr: float | None = None) -> pd.DataFrame:
        """For fits: the summary of each one's selected features, indexed by its name and the feature."""
        tables = {name: summary(result).loc[select(result, fdr)] for name, result in self.items()}
        return pd.concat(tables, names=self._levels) if tables else pd.DataFrame()


def gather(
    names: Sequence[Hashable],
    finished: Iterator[tuple[Hashable, Any]],
    what: str,
    *,
    levels: Sequence[str] = ("trait",),
    progressbar: bool | None = None,
) -> Results:
    """From each name with its outcome, in any order. By default, only a person who is watching gets a bar."""
    results = Results(names, levels)
    console = Console(stderr=True)
    is_shown = console.is_terminal or console.is_jupyter if progressbar is None else progressbar
    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=console, disable=not is_shown
    ) as bars:
        bar = bars.add_task(what.capitalize(), total=len(names))
        try:
            for name, outcome in finished:
                results._add(name, outcome)
                bars.advance(bar)
        except KeyboardInterrupt:
            if not results:
                raise
    failed = {name: results.errors[name] for name in names if name in results.errors}
    if failed:
        name, error = next(iter(failed.items()))
        message = (
            f"{len(failed)} of {len(names)} {what} failed, and are in .errors. The first, {name!r}: {error}"
        )
        warnings.warn(message, stacklevel=3)
    if left := [name for name in names if name not in results and name not in failed]:
        message = (
            f"Stopped with {len(results)} of {len(names)} {what} finished. The rest are named in .errors."
        )
        warnings.warn(message, stacklevel=3)
    results.errors = failed | dict.fromkeys(left, Stopped("The run was stopped before this was finished."))
    return results
