"""Run independent tasks here, on a ``concurrent.futures`` executor, or on a Dask cluster."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from shrinkzoo.models.numerics.compiled import one_thread


def run_tasks(task: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], executor: Any) -> list[Any]:
    """``task(shared, item)`` for each item, in order. A task that fails gives its exception instead.

    ``shared`` goes to each worker once. An item must carry any seed that its task needs, so that the
    results do not depend on who runs it.
    """
    if executor is None:
        return _run_batch(task, shared, items)
    if hasattr(executor, "scatter"):
        # Data can be sent only to workers, and an adaptive cluster has none but for a task or its result.
        summons = executor.submit(int, pure=False)
        summons.result()
        (sent,) = executor.scatter([_Parcel(shared)], broadcast=True, hash=False)
        batches = [range(i, i + 1) for i in range(len(items))]
        futures = [executor.submit(_run_batch, task, sent, _Parcel([item]), pure=False) for item in items]
    elif isinstance(executor, Executor):
        # These executors cannot broadcast, so each worker gets one batch.
        workers = min(getattr(executor, "_max_workers", None) or os.cpu_count() or 1, len(items))
        batches = [range(first, len(items), workers) for first in range(workers)]
        futures = [executor.submit(_run_batch, task, shared, [items[i] for i in batch]) for batch in batches]
    else:
        kind = type(executor).__name__
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {kind}.")
    results: dict[int, Any] = {}
    try:
        for batch, future in zip(batches, futures, strict=True):
            results.update(zip(batch, _outcome(future, len(batch)), strict=True))
    except KeyboardInterrupt:
        for future in futures:
            future.cancel()
        raise
    return [results[i] for i in range(len(items))]


def all_succeeded(results: list[Any]) -> list[Any]:
    """The results, or the first failure raised."""
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


def warn_of_failures(errors: dict[Any, Exception], total: int, what: str) -> None:
    if errors:
        name, error = next(iter(errors.items()))
        message = f"{len(errors)} of {total} {what} failed, and are in .errors. The first, {name!r}: {error}"
        warnings.warn(message, stacklevel=3)


class _Parcel:
    """Dask takes containers apart to look for futures. It leaves this alone."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents


def _run_batch(task: Callable[[Any, Any], Any], shared: Any, items: Any) -> list[Any]:
    shared, items = (each.contents if isinstance(each, _Parcel) else each for each in (shared, items))
    results = []
    with one_thread():
        for item in items:
            try:
                results.append(task(shared, item))
            except Exception as error:
                results.append(error)
    return results


def _outcome(future: "Future[list[Any]]", size: int) -> list[Any]:
    try:
        return future.result()
    except Exception as error:  # The worker died, or the task could not be sent.
        return [error] * size
