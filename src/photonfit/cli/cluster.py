"""Make a dask.distributed client active for the length of a command."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from photonfit.errors import InputError

CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
"""Round choices: how long to wait for the scheduler, and then for its first worker."""
_MOST_PER_CORE = 4
"""Many more processes than cores only take memory, and are likely a slip. A round choice."""


@contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Connect to `scheduler`, or start `workers` processes on loopback, or do neither."""
    if scheduler is None and workers is None:
        yield
        return
    if scheduler is not None and workers is not None:
        raise InputError("--scheduler and --cluster exclude each other. Give one of them.")
    import psutil
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            if workers > (most := _MOST_PER_CORE * (psutil.cpu_count() or 1)):
                raise InputError(
                    f"--cluster is {workers}, but this machine can run {most} at most."
                )
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No dask scheduler answers at {address} ({error}). Check the address."
            ) from error
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(f"The scheduler at {address} has no workers. Start some.") from error
        yield
