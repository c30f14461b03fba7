"""Running a sweep's cases, or a scan's batches of orbits, on an existing Dask cluster."""

from __future__ import annotations

import asyncio
import itertools
import logging
import os
import pkgutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from vptori_cli.core.errors import InputError, StorageError
from vptori_cli.core.monitor import TimeLimitError, checkpoint
from vptori_cli.core.threads import set_threads
from vptori_cli.core.version import __version__
from vptori_cli.runs.sweeps.case import Row, Task, failure, run_case

log = logging.getLogger(__name__)

# How long to wait for the scheduler to answer.
_CONNECT_SECONDS = 10
# The default number of tasks that are submitted at one time. It fills a large cluster without loading the scheduler.
_IN_FLIGHT = 2000
# While no task has ended, the time limit and the scheduler are checked at this interval, in seconds.
_POLL_SECONDS = 0.02


def connect(address: str) -> Any:
    """Connect to a Dask scheduler, wait until it has a worker, and check that the workers have this vptori.

    Parameters
    ----------
    address : str
        The address of the scheduler.

    Returns
    -------
    distributed.Client
        The client, which the caller must close.
    """
    if not find_spec("distributed"):
        raise InputError('--scheduler needs Dask: install vptori with its `cluster` extra, pip install ".[cluster]"')
    from distributed import Client, Security, comm

    async def probe(security: Security) -> None:
        arguments = security.get_connection_args("client")
        if address.startswith(("tls://", "wss://")) and not arguments["ssl_context"]:
            raise ValueError(
                "TLS needs `ca-file` and `client.cert` under `distributed.comm.tls` in Dask's configuration"
            )
        connection = await comm.connect(address, timeout=_CONNECT_SECONDS, **arguments)
        await connection.close()

    try:
        security = _loaded_security(address) or Security()
        # Test the address first, because a Client that fails to connect keeps running and prints a traceback at exit.
        asyncio.run(probe(security))
        client = Client(address, timeout=_CONNECT_SECONDS, security=security, set_as_default=False)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"can't reach a Dask scheduler at {address}: {error}") from None
    if not client.nthreads():
        log.info("the cluster has no workers yet; waiting for one")
        client.wait_for_workers(1)
    try:
        _check_versions(client)
    except InputError:
        client.close()
        raise
    return client


def _loaded_security(address: str) -> Any:
    """Return the settings from the security loader that Dask's configuration names, or None if there are none."""
    import dask.config
    from distributed import Security

    name = dask.config.get("distributed.client.security-loader", None)
    loaded = pkgutil.resolve_name(name)({"address": address}) if name else None
    return Security(**loaded) if isinstance(loaded, dict) else loaded


def _check_versions(client: Any) -> None:
    _check_each_worker(client, "don't have vptori installed", find_spec, "vptori_cli")
    versions = client.run(pkgutil.resolve_name, "vptori_cli.core.version:__version__")
    for worker, version in versions.items():
        if version != __version__:
            raise InputError(f"the worker {worker} has vptori {version}, and this is {__version__}; they must agree")


def _check_each_worker(client: Any, complaint: str, *call: Any) -> None:
    """Raise InputError unless a call is true on every worker. Any worker can unpickle a standard library function."""
    lacking = [worker for worker, answer in client.run(*call).items() if not answer]
    if lacking:
        raise InputError(f"{len(lacking)} worker(s), such as {lacking[0]}, {complaint}")


def check_workers(client: Any, folder: Path) -> None:
    """Check that every worker can write to the folder of a sweep.

    Parameters
    ----------
    client : distributed.Client
        The client of the cluster.
    folder : Path
        The folder. If it does not exist yet, its nearest existing parent is checked.

    Raises
    ------
    InputError
        If a worker fails a check.
    """
    folder = next(parent for parent in (folder, *folder.parents) if parent.is_dir())
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".vptori-") as token:
        unseen = f"can't see {folder}; they need a shared directory, at the same path (-o)"
        _check_each_worker(client, unseen, os.path.exists, token.name)
        _check_each_worker(client, f"can't write to {folder}", os.access, str(folder), os.W_OK)


def run_on_cluster(client: Any, tasks: Iterable[Task], jobs: int | None) -> Iterator[tuple[int, Row]]:
    """Run cases on a cluster. If a worker dies, Dask gives its case to another worker, which resumes the run.

    Parameters
    ----------
    client : distributed.Client
        The client of the cluster.
    tasks : iterable of Task
        The index of each case, with the arguments of `run_case`.
    jobs : int or None
        The largest number of cases that are submitted at one time.

    Returns
    -------
    iterator of (int, dict)
        The index and the row of each case, in the order in which the cases end.
    """
    for index, future in _ended(client, run_case, tasks, jobs or _IN_FLIGHT):
        try:
            row = future.result()
        except Exception as error:  # The worker died too often, or the scheduler is gone.
            row = failure(f"{type(error).__name__}: {error}")
        yield index, row


def items_from_cluster(
    client: Any, job: Callable[..., Iterator[Any]], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[int, Any]]:
    """Call a generator function on a cluster for each tuple of arguments, and yield each item with the tuple's number.

    The items of a call arrive together when it ends. An InputError of a call is raised here.
    """
    numbered = ((index, (job, arguments)) for index, arguments in enumerate(tasks))
    try:
        for index, future in _ended(client, _all_items, numbered, _IN_FLIGHT):
            yield from ((index, item) for item in future.result())
    except (InputError, TimeLimitError):
        raise
    except Exception as error:  # A worker died too often, the scheduler is gone, or a user's function can't be sent.
        raise StorageError(f"the cluster gave no result: {type(error).__name__}: {error}") from error


def _all_items(job: Callable[..., Iterator[Any]], arguments: tuple[Any, ...]) -> list[Any]:
    set_threads(1)
    return list(job(*arguments))


def _ended(
    client: Any, function: Callable[..., Any], tasks: Iterable[tuple[int, tuple[Any, ...]]], in_flight: int
) -> Iterator[tuple[int, Any]]:
    """Submit a limited number of calls at a time, and yield the index and the future of each as it ends."""
    from distributed import as_completed

    waiting = iter(tasks)
    indices: dict[Any, int] = {}
    futures = as_completed(loop=client.loop)
    while True:
        for index, arguments in itertools.islice(waiting, in_flight - len(indices)):
            future = client.submit(function, *arguments, pure=False)
            indices[future.key] = index
            futures.add(future)
        if not indices:
            return
        checkpoint()
        if futures.has_ready():
            future = next(futures)
            yield indices.pop(future.key), future
        else:
            time.sleep(_POLL_SECONDS)
        if client.status != "running":
            raise ConnectionError("lost the Dask scheduler")
