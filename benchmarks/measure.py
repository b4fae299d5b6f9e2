"""Timing with the compile apart, each case in its own process so that its peak memory shows."""

import contextlib
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxhcp._native import library


class Timing(NamedTuple):
    seconds: float  # the median
    cores: float  # CPU seconds per second
    compile_seconds: float
    peak_bytes: int
    result: Any


def peak_memory() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the peak of the parent process
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def describe_device() -> dict[str, str]:
    """What JAX computes on, which is an accelerator if there is one."""
    info, device = Path("/proc/cpuinfo"), jax.devices()[0]
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "Device": f"{jax.device_count()} × {device.device_kind}",
        "Host": f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores",
        "CPU kernels": library.describe().partition(": ")[2].partition(",")[0],
        "JAX": jax.__version__,
        "Python": platform.python_version(),
    }


def time_calls(function, *arguments, budget: float = 3.0, most: int = 200) -> Timing:
    """Call once to warm up, then for about `budget` seconds and at least three times."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    first = time.perf_counter() - began
    times, cpu = [], time.process_time()
    while len(times) < 3 or (sum(times) < budget and len(times) < most):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    median, cores = statistics.median(times), (time.process_time() - cpu) / sum(times)
    return Timing(median, cores, max(first - median, 0), peak_memory(), result)


def _in_float64(function, arguments):
    jax.config.update("jax_enable_x64", True)
    return jax.device_get(function(*arguments))


def isolated(function, *arguments):
    """`function(*arguments)` in a new process, in float64."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_float64, function, arguments).result()


def unless_hung(function, *arguments, seconds: float = 20, tries: int = 3):
    """As `isolated`, or None if no try ends. JAX's batched factorisations can deadlock a peer."""
    for _ in range(tries):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pending = pool.apply_async(_in_float64, (function, arguments))
            with contextlib.suppress(multiprocessing.TimeoutError):
                return pending.get(seconds)
    return None
