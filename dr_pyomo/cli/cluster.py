"""`--workers` and `--scheduler`: where a command's work runs."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from dr_pyomo.errors import InputError
from dr_pyomo.version import __version__

_PATIENCE = 10  # seconds


@contextmanager
def chosen_workers(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A number of processes, None for the default, or the executor of a Dask cluster."""
    if scheduler is None:
        yield workers
        return
    if workers is not None:
        raise InputError("--workers and --scheduler both say where to run. Keep one.")
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Run pip install ".[dask]" in the checkout.'
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there ({error}). "
            "Check that it is running, and write its address like tcp://HOST:8786."
        ) from None
    with client:
        _require_ready(client, scheduler)
        try:
            yield client.get_executor(pure=False)
        except (CancelledError, distributed.CancelledError, distributed.KilledWorker) as error:
            raise ChildProcessError(f"The cluster at {scheduler} gave up: {error}") from error


def _installed_version() -> str:
    """Dask sends this by name, so a worker answers from its own copy of the package."""
    return __version__


def _require_ready(client: Any, scheduler: str) -> None:
    """Workers with another version would give other results, and with none the run would hang."""
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError:
        raise InputError(f"--scheduler {scheduler} has no workers. Start some.") from None
    own, found = __version__, client.run(_installed_version, on_error="return")
    if others := [worker for worker, theirs in found.items() if theirs != own]:
        raise InputError(
            f"--scheduler {scheduler}: the worker {others[0]} does not have dr-pyomo {own}. "
            "Install that version on every worker."
        )
