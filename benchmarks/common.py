"""What several benchmarks share."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

# The Things Network's gateways around Zurich are not ours to ship.
ZURICH = Path(os.environ.get("ZURICH_CSV", Path(__file__).parents[2] / "shared/data/gateways/zurich.csv"))
AROUND_ZURICH = {"gateways.file": ZURICH, "devices.layout": "around-gateways", "devices.radius_m": 3000}

ONE_GATEWAY = {"duty_cycle": False, "devices.period_s": 90}
FOUR_GATEWAYS = ONE_GATEWAY | {
    "gateways.layout": "grid",
    "gateways.count": 4,
    "devices.count": 4000,
    "devices.radius_m": 5000,
}
SHADOWED = FOUR_GATEWAYS | {"propagation.shadowing_db": 6}
LARGE_CITY = {
    "gateways.count": 25,
    "devices.count": 10_000,
    "devices.radius_m": 10_000,
    "devices.period_s": 120,
    "propagation.shadowing_db": 6,
}


def has_zurich() -> bool:
    if not ZURICH.is_file():
        print("skipped the Zurich gateways: set ZURICH_CSV to their list")
    return ZURICH.is_file()


def verdict(what: str, measured: str, target: str, met: bool) -> bool:
    print(f"{what:<58}{measured:>26}   target {target}: {'met' if met else 'MISSED'}", flush=True)
    return met


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    start_s = time.perf_counter()
    value = function(*arguments)
    return value, time.perf_counter() - start_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_own_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The function's value, its seconds, and the peak memory of its process in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def on_all_cores(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return [job.result() for job in [pool.submit(function, *case) for case in cases]]
