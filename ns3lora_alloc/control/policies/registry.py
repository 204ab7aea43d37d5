"""ADR policies by name: built in, or a user's."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from ns3lora_alloc.allocators.options import checked_options, option_parameters
from ns3lora_alloc.allocators.registry import allocator_names
from ns3lora_alloc.control.policies.chirpstack import adr_chirpstack
from ns3lora_alloc.control.policies.ns3 import adr_ns3
from ns3lora_alloc.control.policies.plus import adr_plus
from ns3lora_alloc.control.policies.rule import Rule
from ns3lora_alloc.control.policies.things_stack import adr_tts
from ns3lora_alloc.control.policies.user import PolicyFunction, user_rule
from ns3lora_alloc.errors import InputError

_Function = TypeVar("_Function", bound=PolicyFunction)


@dataclass(frozen=True)
class Policy:
    """A user's `function(request, **options)`, or a built-in `function(**options)` that makes a Rule."""

    name: str
    function: Callable[..., Any]
    built_in: bool = False

    @property
    def description(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return option_parameters(self.function, 0 if self.built_in else 1)

    def options(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """This policy's validated options, from a scenario's [allocator] table."""
        return checked_options(self.name, self.parameters, table)

    def rule(self, options: Mapping[str, Any]) -> Rule:
        return self.function(**options) if self.built_in else user_rule(self.name, self.function, options)


POLICIES = {
    "adr-chirpstack": Policy("adr-chirpstack", adr_chirpstack, built_in=True),
    "adr-tts": Policy("adr-tts", adr_tts, built_in=True),
    "adr-ns3": Policy("adr-ns3", adr_ns3, built_in=True),
    "adr-plus": Policy("adr-plus", adr_plus, built_in=True),
}


def register_policy(name: str) -> Callable[[_Function], _Function]:
    """Make `function(request: AdrRequest, **options) -> AdrDecision | None` available by name.

    It is named wherever an allocator is, and always runs over the air. Its keyword parameters are its
    options, validated from their annotations.
    """
    if not isinstance(name, str):
        raise InputError('register_policy takes a name: write @register_policy("mine")')

    def register(function: _Function) -> _Function:
        if name in allocator_names() or (name in POLICIES and POLICIES[name].built_in):
            raise InputError(f"'{name}' is already an allocator or a built-in policy; choose another name")
        try:
            inspect.signature(function).bind_partial(None)
        except TypeError:
            raise InputError(f"policy '{name}' must be a function of (request)") from None
        POLICIES[name] = Policy(name, function)
        return function

    return register


def as_policy(function: Any, name: str | None = None) -> Policy | None:
    """The policy that a function is: a registered one, or one that takes a request, not (network, rng)."""
    for policy in POLICIES.values():
        if policy.function is function:
            return policy if name is None else Policy(name, function, policy.built_in)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if not positional or any(p.default is p.empty for p in positional[1:]):
        return None
    if {"network", "net", "rng"} & {p.name for p in positional}:
        return None
    return Policy(name or str(getattr(function, "__name__", "policy")), function)
