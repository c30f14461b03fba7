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
from vptori_cli.sweeps.case import Row, Task, failure, run_case

log = logging.getLogger(__name__)

# How long to wait for the scheduler to answer.
_CONNECT_SECONDS = 10
# Enough queued tasks for a large cluster to grow into, and few enough to cost the scheduler nothing.
_IN_FLIGHT = 2000


def connect(address: str) -> Any:
    """A client of the scheduler at `address`, once it has a worker."""
    if not find_spec("distributed"):
        raise InputError('--scheduler needs Dask: install vptori with its `cluster` extra, pip install ".[cluster]"')
    from distributed import Client, comm

    async def probe() -> None:
        await (await comm.connect(address, timeout=_CONNECT_SECONDS)).close()

    try:
        asyncio.run(probe())  # a Client that fails to connect hangs on, and prints a traceback at exit
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"can't reach a Dask scheduler at {address}: {error}") from None
    if not client.nthreads():
        log.info("the cluster has no workers yet; waiting for one")
        client.wait_for_workers(1)
    return client


def check_workers(client: Any, folder: Path) -> None:
    """Check that every worker has this vptori, and sees and may write the folder or its nearest existing parent."""
    folder = next(parent for parent in (folder, *folder.parents) if parent.is_dir())
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".vptori-") as token:
        # Functions of the standard library only, which any worker can unpickle.
        checks = {
            "don't have vptori installed": (find_spec, "vptori_cli"),
            f"can't see {folder}; they need a shared directory, at the same path (-o)": (os.path.exists, token.name),
            f"can't write to {folder}": (os.access, str(folder), os.W_OK),
        }
        for complaint, call in checks.items():
            if lacking := [worker for worker, answer in client.run(*call).items() if not answer]:
                raise InputError(f"{len(lacking)} worker(s), such as {lacking[0]}, {complaint}")
    versions = client.run(pkgutil.resolve_name, "vptori_cli.version:__version__")
    for worker, version in versions.items():
        if version != __version__:
            raise InputError(f"the worker {worker} has vptori {version}, and this is {__version__}; they must agree")


def run_on_cluster(client: Any, tasks: Iterable[Task], jobs: int | None) -> Iterator[tuple[int, Row]]:
    """Yield each task's index and row as it ends. Dask gives a dead worker's case to another, which resumes it."""
    from distributed import as_completed

    waiting, indices = iter(tasks), {}
    futures = as_completed(loop=client.loop)

    def submit() -> None:
        if task := next(waiting, None):
            future = client.submit(run_case, *task[1], pure=False)
            indices[future.key] = task[0]
            futures.add(future)

    for _ in range(jobs or _IN_FLIGHT):
        submit()
    for future in futures:
        try:
            row = future.result()
        except Exception as error:  # the worker died too often, or the scheduler has gone
            row = failure(f"{type(error).__name__}: {error}")
        yield indices.pop(future.key), row
        if client.status != "running":
            raise ConnectionError("lost the Dask scheduler")
        submit()
