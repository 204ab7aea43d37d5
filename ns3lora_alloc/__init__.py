"""Spreading factor, power and channel allocation for LoRaWAN, in ns-3 or NumPy.

The names in `__all__` are the public API. They load on first use, so that the command line starts quickly.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AdrDecision": "control.policies.user",
    "AdrRequest": "control.policies.user",
    "Allocation": "network.allocation",
    "InputError": "errors",
    "Network": "network.network",
    "Result": "results.result",
    "Scenario": "network.scenario",
    "allocate": "study.run",
    "build_network": "study.inputs",
    "check_allocator": "allocators.checker",
    "load_result": "results.storage",
    "load_scenario": "files.scenario_file",
    "predict": "study.run",
    "register_allocator": "allocators.registry",
    "register_policy": "control.policies.registry",
    "run": "study.run",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
