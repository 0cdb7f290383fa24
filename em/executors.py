"""Run independent tasks here, on a ``concurrent.futures`` executor, or on a Dask cluster."""

import itertools
import os
import traceback
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future
from queue import SimpleQueue
from typing import Any

from shrinkzoo.models.numerics.compiled import one_thread

Task = Callable[[Any, Any], Any]

_HELD: dict[str, Any] = {}
"""In a worker: the shared data of its latest run, by that run's key."""


def run_tasks(task: Task, shared: Any, items: Iterable[Any], executor: Any) -> list[Any]:
    """The ``outcomes``, in order."""
    found = dict(outcomes(task, shared, items, executor))
    return [found[number] for number in range(len(found))]


def outcomes(
    task: Task, shared: Any, items: Iterable[Any], executor: Any
) -> Generator[tuple[int, Any], None, None]:
    """Each item's number and ``task(shared, item)``, as it ends. A task that fails gives its exception.

    ``shared`` goes to each worker once, and items are taken only a little ahead of need. An item must carry
    any seed that its task needs, so that the results do not depend on who runs it.
    """
    waiting = enumerate(items)
    if executor is None:
        yield from ((number, _attempt(task, shared, item)) for number, item in waiting)
        return
    pool = _Cluster(executor, task, shared) if hasattr(executor, "scatter") else _Pool(executor, task, shared)
    running: dict[int, tuple[Any, Any]] = {}
    ended: SimpleQueue[int] = SimpleQueue()

    def start(number: int, item: Any, *, again: bool = False) -> None:
        future = pool.submit(item, with_shared=again or number < pool.workers)
        running[number] = item, future
        future.add_done_callback(lambda _: ended.put(number))

    try:
        while True:
            for number, item in itertools.islice(waiting, max(pool.room() - len(running), 0)):
                start(number, item)
            if not running:
                return
            item, future = running.pop(number := ended.get())
            if isinstance(outcome := _outcome(future), _Lacking):
                start(number, item, again=True)
            else:
                yield number, outcome
    finally:
        for _, future in running.values():
            future.cancel()
        _HELD.pop(pool.key, None)


def all_succeeded(results: list[Any]) -> list[Any]:
    """The results, or the first failure raised."""
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


class _Lacking:
    """What a worker answers if it does not yet hold the shared data."""


class _Parcel:
    """Dask takes containers apart to look for futures. It leaves this alone."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents


class _Pool:
    """It cannot broadcast, so a worker keeps the shared data that came with one task for the next."""

    def __init__(self, executor: Any, task: Task, shared: Any) -> None:
        if not (isinstance(executor, Executor) or hasattr(executor, "scatter")):
            kind = type(executor).__name__
            raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {kind}.")
        self.executor, self.task, self.shared = executor, task, _Parcel(shared)
        self.key = uuid.uuid4().hex
        self.workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1

    def room(self) -> int:
        """How many tasks may be under way."""
        return 2 * self.workers

    def submit(self, item: Any, *, with_shared: bool) -> Any:
        try:
            return self.executor.submit(
                _in_pool, self.task, self.key, self.shared if with_shared else None, item
            )
        except BrokenExecutor as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed


class _Cluster(_Pool):
    def __init__(self, executor: Any, task: Task, shared: Any) -> None:
        super().__init__(executor, task, shared)
        # Data can be sent only to workers, and an adaptive cluster has none but for a task or its result.
        summons = executor.submit(int, pure=False)
        summons.result()
        (self.shared,) = executor.scatter([self.shared], broadcast=True, hash=False)

    def room(self) -> int:
        """Enough wait for an adaptive cluster to see that it should grow."""
        return 4 * sum(self.executor.nthreads().values()) + 4

    def submit(self, item: Any, *, with_shared: bool) -> Any:
        return self.executor.submit(_in_cluster, self.task, self.shared, _Parcel(item), pure=False)


def _in_pool(task: Task, key: str, shared: _Parcel | None, item: Any) -> Any:
    if (held := _HELD.get(key, shared)) is None:
        return _Lacking()
    if key not in _HELD:
        _HELD.clear()
        _HELD[key] = held
    return _attempt(task, held.contents, item)


def _in_cluster(task: Task, shared: _Parcel, item: _Parcel) -> Any:
    return _attempt(task, shared.contents, item.contents)


def _attempt(task: Task, shared: Any, item: Any) -> Any:
    try:
        with one_thread():
            return task(shared, item)
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # They hold the task's data.
        return error


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:  # The worker died, or the task could not be sent.
        return error
