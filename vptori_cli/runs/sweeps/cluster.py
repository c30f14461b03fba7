"""Running a sweep's cases on an existing Dask cluster."""

from __future__ import annotations

import asyncio
import logging
import os
import pkgutil
import tempfile
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from vptori_cli.core.errors import InputError
from vptori_cli.core.version import __version__
from vptori_cli.runs.sweeps.case import Row, Task, failure, run_case

log = logging.getLogger(__name__)

# How long to wait for the scheduler to answer.
_CONNECT_SECONDS = 10
# The default number of tasks that are submitted at one time. It fills a large cluster without loading the scheduler.
_IN_FLIGHT = 2000


def connect(address: str) -> Any:
    """Connect to a Dask scheduler, and wait until it has a worker.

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
    return client


def _loaded_security(address: str) -> Any:
    """Return the settings from the security loader that Dask's configuration names, or None if there are none."""
    import dask.config
    from distributed import Security

    name = dask.config.get("distributed.client.security-loader", None)
    loaded = pkgutil.resolve_name(name)({"address": address}) if name else None
    return Security(**loaded) if isinstance(loaded, dict) else loaded


def check_workers(client: Any, folder: Path) -> None:
    """Check that every worker has the same version of vptori and can write to the folder of the sweep.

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
        # The checks use only functions of the standard library, which any worker can unpickle.
        checks = {
            "don't have vptori installed": (find_spec, "vptori_cli"),
            f"can't see {folder}; they need a shared directory, at the same path (-o)": (os.path.exists, token.name),
            f"can't write to {folder}": (os.access, str(folder), os.W_OK),
        }
        for complaint, call in checks.items():
            lacking = [worker for worker, answer in client.run(*call).items() if not answer]
            if lacking:
                raise InputError(f"{len(lacking)} worker(s), such as {lacking[0]}, {complaint}")
    versions = client.run(pkgutil.resolve_name, "vptori_cli.core.version:__version__")
    for worker, version in versions.items():
        if version != __version__:
            raise InputError(f"the worker {worker} has vptori {version}, and this is {__version__}; they must agree")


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
    from distributed import as_completed

    waiting = iter(tasks)
    indices = {}
    futures = as_completed(loop=client.loop)

    def submit() -> None:
        task = next(waiting, None)
        if task:
            index, arguments = task
            future = client.submit(run_case, *arguments, pure=False)
            indices[future.key] = index
            futures.add(future)

    for _ in range(jobs or _IN_FLIGHT):
        submit()
    for future in futures:
        try:
            row = future.result()
        except Exception as error:  # The worker died too often, or the scheduler is gone.
            row = failure(f"{type(error).__name__}: {error}")
        yield indices.pop(future.key), row
        if client.status != "running":
            raise ConnectionError("lost the Dask scheduler")
        submit()
