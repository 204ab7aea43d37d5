"""Allocators by name: built in, from other packages' entry points, or from a user's file."""

import importlib
import inspect
import pkgutil
import sys
import types
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ns3lora_alloc.allocators.options import checked_options, option_parameters
from ns3lora_alloc.arrays import Bools
from ns3lora_alloc.errors import InputError, did_you_mean
from ns3lora_alloc.network.allocation import Allocation, resolve
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.settings import Settings

ENTRY_POINT_GROUP = "ns3lora_alloc.allocators"

AllocatorFunction = Callable[..., Allocation]
_Function = TypeVar("_Function", bound=AllocatorFunction)


@dataclass(frozen=True)
class Allocator:
    """A named `function(network, rng, **options) -> Allocation`."""

    name: str
    function: AllocatorFunction

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.function).bind_partial(None, None)
        except TypeError:
            raise InputError(f"allocator '{self.name}' must be a function of (network, rng)") from None

    @property
    def description(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return option_parameters(self.function)

    def options(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """This allocator's validated options, from a scenario's [allocator] table."""
        return checked_options(self.name, self.parameters, table)

    def __call__(self, network: Network, rng: np.random.Generator, **options: Any) -> Settings:
        """Allocate, check the result, and leave locked devices as they are."""
        current = None if network.current is None else network.current.copy()
        allocation = self.function(replace(network, current=current), rng, **options)
        if not isinstance(allocation, Allocation):
            raise InputError(
                f"allocator '{self.name}' returned {type(allocation).__name__}, not an Allocation"
            )
        try:
            settings = resolve(network, allocation)
        except InputError as error:
            raise InputError(f"allocator '{self.name}': {error}") from None
        if network.keep_channels:
            settings = replace(settings, channel_mask=_kept_channels(network, settings))
        if network.current is not None:
            settings.assign(network.locked, network.current.select(network.locked))
        return settings


def _kept_channels(network: Network, settings: Settings) -> Bools:
    """Today's channels, or else all that carry the device's bandwidth."""
    every = network.channels_for(settings.bandwidth_hz)
    if network.current is None:
        return every
    today = network.current.channel_mask & every
    return np.where(np.any(today, axis=1, keepdims=True), today, every)


_registered: dict[str, Allocator] = {}


def register_allocator(name: str) -> Callable[[_Function], _Function]:
    """Make `function(network, rng, **options) -> Allocation` available by name.

    Its keyword parameters are its options, validated from their annotations. Registering a name again
    replaces it, as happens in a notebook; the built-in names are taken.
    """
    if not isinstance(name, str):
        raise InputError('register_allocator takes a name: write @register_allocator("mine")')

    def register(function: _Function) -> _Function:
        if not _is_built_in(function):
            _load_built_ins()
            if name in _registered and _is_built_in(_registered[name].function):
                raise InputError(f"'{name}' is a built-in allocator; choose another name")
        _registered[name] = Allocator(name, function)
        return function

    return register


def _is_built_in(function: AllocatorFunction) -> bool:
    return (getattr(function, "__module__", None) or "").startswith(f"{__package__}.")


@cache
def _load_built_ins() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")


def allocator_names() -> list[str]:
    _load_built_ins()
    return sorted({*_registered, *entry_points(group=ENTRY_POINT_GROUP).names})


def find_allocator(allocator: str | AllocatorFunction | Allocator) -> Allocator:
    """By registered name, by `file.py:function`, or the function itself."""
    if isinstance(allocator, Allocator):
        return allocator
    if not isinstance(allocator, str):
        names = (known.name for known in _registered.values() if known.function is allocator)
        return Allocator(next(names, getattr(allocator, "__name__", "allocator")), allocator)
    _load_built_ins()
    if allocator in _registered:
        return _registered[allocator]
    if is_file_reference(allocator):
        return Allocator(allocator.rpartition(":")[2], load_from_file(allocator))
    for entry_point in entry_points(group=ENTRY_POINT_GROUP, name=allocator):
        return Allocator(allocator, entry_point.load())
    raise InputError(f"unknown allocator '{allocator}'; {did_you_mean(allocator, allocator_names())}")


def is_file_reference(text: str) -> bool:
    return text.endswith(".py") or text.rpartition(":")[0].endswith(".py")


def load_from_file(reference: str) -> Any:
    """What `file.py:name` refers to. The file may import its neighbours."""
    if reference.endswith(".py"):
        raise InputError(f"name the function too, as in {reference}:my_allocator")
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"{file}: no such file")
    try:
        code = compile(path.read_bytes(), path, "exec")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{file}: {error}") from None
    module = types.ModuleType(f"_ns3lora_user_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(code, vars(module))
    if not hasattr(module, name):
        defined = [
            key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
        ]
        raise InputError(f"{file} defines no '{name}'; {did_you_mean(name, defined)}")
    return getattr(module, name)
