"""One executor for independent jobs: processes on this machine, or the workers of a Dask cluster."""

import os
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import AbstractContextManager, contextmanager, suppress
from queue import Empty
from typing import Any, TypeVar

from .._version import __version__
from . import bounds
from .errors import BridgeWarning, EngineError, InputError
from .orphans import end_with_parent

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_SECONDS = 15
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""Threads in the linear algebra would change its last digits, and the workers already fill the cores."""


def _start_worker(parent: int) -> None:
    """Ctrl-C is left to the parent. The resource trackers end by themselves after the last worker."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent(parent)


@contextmanager
def _local(count: int | None) -> Iterator[Executor]:
    # Unlike the standard library's pool, this one does not run the caller's script again in each process.
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD)
    try:
        yield pool
    except BrokenExecutor:
        raise EngineError("A worker process ended, perhaps for lack of memory. Use fewer workers.") from None
    finally:
        # When it kills its workers, loky keeps the numbers of the waiting jobs, and then prints a KeyError.
        with suppress(Empty, AttributeError):
            while True:
                pool._work_ids.get_nowait()
        pool.shutdown(kill_workers=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise EngineError(
            'A scheduler needs Dask. Install it with: pip install "mathieu-bridge[dask]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from None

    def installed_version() -> str:
        """Sent whole, so that it also runs on a worker without the package."""
        import importlib.metadata

        return next(
            (each.version for each in importlib.metadata.distributions(name="mathieu-bridge")), "none"
        )

    with client:
        versions = set(client.run(installed_version).values())
        if versions - {__version__}:
            raise EngineError(
                f"The workers have mathieu-bridge {', '.join(sorted(versions))}, and this is {__version__}. "
                "Install the same version on them."
            )
        if not versions:
            warnings.warn(
                "The cluster has no workers yet. The jobs wait for them.", BridgeWarning, stacklevel=2
            )
        try:
            yield client.get_executor(pure=False)
        except KilledWorker as error:
            raise EngineError(f"One job ended several workers in turn: {error}") from None
        except CancelledError:
            raise EngineError(f"The scheduler at {address} has gone.") from None


def executor(workers: int | None = None, scheduler: str | None = None) -> AbstractContextManager[Executor]:
    """`workers` local processes, by default one for each core; or the cluster at the address `scheduler`.

    A job carries all that it needs and returns all that it finds, so workers need no shared files.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give either a number of local workers or a scheduler, and not both.")
    workers = None if workers is None else bounds.whole_number("workers", workers)
    if workers is not None and not 1 <= workers <= bounds.WORKERS:
        raise InputError(f"workers = {workers}: give 1 to {bounds.WORKERS}.")
    return _local(workers) if scheduler is None else _cluster(scheduler)


class InThisProcess(Executor):
    """For the jobs of a job, which has a worker to itself."""

    def submit(self, job: Callable[..., Result], /, *arguments: Any, **options: Any) -> "Future[Result]":
        done: Future[Result] = Future()
        done.set_result(job(*arguments, **options))
        return done


def results_of(pool: Executor, job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """In the order of the items. `Executor.map` cancels its jobs at Ctrl-C, and the local pool then hangs."""
    return [future.result() for future in [pool.submit(job, item) for item in items]]
