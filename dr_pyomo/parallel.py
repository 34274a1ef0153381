"""Independent pieces of work on several cores, with their results in order."""

import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from dr_pyomo.errors import InputError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Answer = TypeVar("Answer")

_START_SECONDS = 2.0  # about what a new process takes to import the solvers
_CHUNK_SECONDS = 0.25
_WATCH_SECONDS = 0.2
_LARGEST_CHUNK = 200
_DEATHS_IN_A_ROW = 5  # after which the machine is at fault, not the items
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_worker = threading.local()


def map_in_order(
    work: Callable[[Shared, Item], Answer],
    shared: Shared,
    items: Iterable[Item],
    *,
    total: int | None = None,
    workers: int | Executor | None = None,
    label: str = "",
    lost: Callable[[Item], Answer] | None = None,
) -> Generator[Answer, None, None]:
    """`work(shared, item)` for each item, in order. Items are read only a few chunks ahead.

    `workers` is a number of local processes, or an executor, which is left running. By default the
    work starts in this process, and moves to every core if enough is left to repay that. `total`,
    the number of items, helps to judge it. Each worker unpickles `shared` once and keeps it.
    With `lost`, a local process that dies is replaced, and an item that kills one again on its
    own has `lost(item)` for its answer.
    """
    whole = isinstance(workers, int) and not isinstance(workers, bool) and workers >= 1
    if not (whole or workers is None or hasattr(workers, "submit")):
        raise InputError(
            f"workers is {workers!r}. Give a whole number of 1 or more, or an executor."
        )
    return with_progress(_answers(work, shared, iter(items), total, workers, lost), total, label)


class _Parcel(NamedTuple):
    """The work and what it shares, pickled once."""

    token: str
    sender: int
    content: bytes


def _answers(
    work: Callable[..., Any],
    shared: Any,
    items: Iterator[Any],
    total: int | None,
    workers: Any,
    lost: Any,
) -> Iterator[Any]:
    count = workers if isinstance(workers, int) else _cores()
    done = 0
    if workers in (None, 1):
        first = rest = 0.0
        for done, item in enumerate(items, 1):
            start = time.perf_counter()
            answer = work(shared, item)
            spent = time.perf_counter() - start
            first, rest = (spent, 0.0) if done == 1 else (first, rest + spent)
            yield answer
            if count > 1 and _worth_spreading(first, rest, done, total):
                break
        else:
            return
    import cloudpickle

    left = None if total is None else total - done
    parcel = _Parcel(uuid.uuid4().hex, os.getpid(), cloudpickle.dumps((work, shared)))
    if hasattr(workers, "submit"):
        # An executor does not say how wide it is, and a cluster may be wider than this machine.
        yield from _spread(workers.submit, parcel, items, left, max(4 * count, 32))
    else:
        count = max(1, min(count, count if left is None else left))
        yield from _locally(parcel, items, left, count, lost)


def _locally(
    parcel: _Parcel, items: Iterator[Any], left: Any, count: int, lost: Any
) -> Iterator[Any]:
    unanswered: deque[Any] = deque()

    def handed_out() -> Iterator[Any]:
        for item in items:
            unanswered.append(item)
            yield item

    while True:
        try:
            with _processes(count) as submit:
                for answer in _spread(submit, parcel, handed_out(), left, count):
                    unanswered.popleft()
                    yield answer
            return
        except ChildProcessError:
            if lost is None:
                raise
        yield from _singly(parcel, unanswered, lost)


def _singly(parcel: _Parcel, items: deque[Any], lost: Callable[[Any], Any]) -> Iterator[Any]:
    """One item at a time, so that a death can be laid at the right one's door."""
    deaths = 0
    while items:
        try:
            with _processes(1) as submit:
                while items:
                    yield from _spread(submit, parcel, iter([items[0]]), 1, 1)
                    items.popleft()
                    deaths = 0
        except ChildProcessError:
            if (deaths := deaths + 1) == _DEATHS_IN_A_ROW:
                raise
            yield lost(items.popleft())


def _cores() -> int:
    from loky import cpu_count  # heeds affinity and a container's quota

    return cpu_count()


def _worth_spreading(first: float, rest: float, done: int, total: int | None) -> bool:
    """The first item also pays for imports and preparation, so it says little of the others."""
    if total is not None and total - done < 2:
        return False
    if first > 3 * _START_SECONDS or total is None:
        return first + rest > 3 * _START_SECONDS
    return rest > _CHUNK_SECONDS and rest / (done - 1) * (total - done) > 3 * _START_SECONDS


def _spread(
    submit: Callable[..., Future], parcel: _Parcel, items: Iterator[Any], left: Any, width: int
) -> Iterator[Any]:
    """Keep four chunks per worker under way, each sized by how long the last one took."""
    pending: deque[Future] = deque()
    size, most = 1, _LARGEST_CHUNK if left is None else min(left // (4 * width), _LARGEST_CHUNK)
    try:
        while True:
            while len(pending) < 4 * width and (chunk := list(islice(items, size))):
                # As bytes, since Dask would search a list for tasks of its own.
                pending.append(submit(_run_chunk, parcel, pickle.dumps(chunk)))
            if not pending:
                return
            answers, seconds, cautions = pending[0].result()
            pending.popleft()
            size = max(1, min(int(_CHUNK_SECONDS * len(answers) / (seconds + 1e-9)), most))
            for category, message in cautions:
                warnings.warn(message, category, stacklevel=2)
            yield from answers
    except BrokenExecutor as error:
        message = "A worker process died, perhaps for want of memory. Try fewer workers."
        raise ChildProcessError(message) from error
    finally:
        for future in pending:
            future.cancel()


def _run_chunk(parcel: _Parcel, items: bytes) -> tuple[list[Any], float, list[Any]]:
    chunk = pickle.loads(items)
    if getattr(_worker, "token", None) != parcel.token:
        _worker.content, _worker.token = pickle.loads(parcel.content), parcel.token
    work, shared = _worker.content
    start = time.perf_counter()
    if os.getpid() == parcel.sender:  # a thread, whose warnings reach the caller by themselves
        return [work(shared, item) for item in chunk], time.perf_counter() - start, []
    with warnings.catch_warnings(record=True) as caught:
        answers = [work(shared, item) for item in chunk]
    cautions = dict.fromkeys((warning.category, str(warning.message)) for warning in caught)
    return answers, time.perf_counter() - start, list(cautions)


@contextmanager
def _processes(count: int) -> Iterator[Callable[..., Future]]:
    """Fresh interpreters, which neither inherit a solver's threads nor run the caller's script."""
    from multiprocessing import resource_tracker

    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    if os.name == "posix":
        resource_tracker.ensure_running()  # starting it later would lift the hold on Ctrl-C

    def submit(*arguments: Any) -> Future:
        with _interrupts_held():
            future = pool.submit(*arguments)
        # Killing loky's workers fails on a cancelled future, and ends all pending work anyway.
        future.cancel = lambda: False
        return future

    try:
        yield submit
        pool.shutdown()
    finally:
        pool.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    import multiprocessing

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        # Nothing is forked. Under any other method the lock that Pyomo makes on import has a name
        # in the system, which a killed worker leaves behind to be reported as a leak.
        multiprocessing.set_start_method("fork", force=True)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed cannot end its workers, which would hold its output open."""
    if os.name == "posix":
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
    else:
        import multiprocessing

        if (process := multiprocessing.parent_process()) is None:
            return
        process.join()
    os._exit(1)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started meanwhile never see Ctrl-C, not even while they import."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def with_progress(answers: Any, total: int | None, label: str) -> Generator[Any, None, None]:
    """The answers of a generator, with a progress bar if there is a terminal to show it on."""
    with closing(answers):
        if not (sys.stderr and sys.stderr.isatty()):
            yield from answers
            return
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            for answer in answers:
                bar.advance(task)
                yield answer
