"""Where a sweep's jobs run: in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from almforge.golden.support.errors import ToolError
from almforge.problem.errors import InputError

_CONNECT_SECONDS = 10


class _Pool(ProcessPoolExecutor):
    """Its workers never see Ctrl-C: they start within `submit`, and inherit the blocked signal."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        # Windows has no signal masks. There Ctrl-C ends each worker as a request to terminate would.
        if not hasattr(signal, "pthread_sigmask"):
            return super().submit(_until_terminated, function, *arguments, **keywords)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(_until_terminated, function, *arguments, **keywords)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _until_terminated(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """A terminated job first unwinds, which stops its tools and removes its scratch files."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return function(*arguments, **keywords)
    except KeyboardInterrupt:
        # The pool would take any exception for the job's result, and start the next job.
        os._exit(1)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def local_executor(jobs: int | None) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    executor = _Pool(jobs, multiprocessing.get_context("spawn"))
    try:
        yield executor
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        if isinstance(error, BrokenProcessPool):
            raise ToolError("a worker died, perhaps out of memory; run again with fewer --jobs to resume") from error
        raise
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """The scheduler gives a lost worker's jobs to another."""
    try:
        import distributed
    except ImportError as error:
        raise ToolError("--scheduler needs Dask: pip install 'almforge[dask]'") from error
    try:
        # A client that fails on its address would hang as it is cleaned up.
        distributed.comm.get_address_host_port(address)
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(address, "--scheduler", f"is not the address of a Dask scheduler ({error})") from error
    except OSError as error:
        raise ToolError(f"no Dask scheduler answers at {address}") from error
    with client:
        try:
            yield client.get_executor(pure=False)
        except (distributed.KilledWorker, CancelledError) as error:
            raise ToolError(f"the cluster gave up on a job ({error}); run again to resume") from error
