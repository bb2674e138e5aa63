"""What every benchmark shares: timing, peak memory and tables."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import psutil

DATA = Path(os.environ.get("PHOTONFIT_DATA", Path(__file__).parents[2] / "shared" / "data"))


def seconds(function: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of `repeats` runs, which leaves out compiling and other programs' load."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(function: Callable[[], object]) -> float:
    """How far resident memory rises during a call, sampled every millisecond."""
    _return_free_memory()
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = function()
        samples.append(process.memory_info().rss)
        del result
    finally:
        done.set()
        watcher.join()
    return (max(samples) - samples[0]) / 1e6


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _return_free_memory() -> None:
    """Memory that an earlier call freed but kept would hide this call's use."""
    import ctypes
    import gc

    gc.collect()
    if psutil.LINUX and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
