"""What `--allocator` may name: an allocator, an ADR policy or a saved allocation."""

from pathlib import Path
from typing import cast

from ns3lora_alloc.allocators.registry import (
    Allocator,
    AllocatorFunction,
    allocator_names,
    find_allocator,
    is_file_reference,
    load_from_file,
)
from ns3lora_alloc.control.policies.registry import POLICIES, Policy, as_policy
from ns3lora_alloc.control.policies.user import PolicyFunction
from ns3lora_alloc.errors import InputError, did_you_mean
from ns3lora_alloc.study.saved_allocation import is_saved_allocation, saved_allocator

Strategy = Allocator | Policy
StrategyLike = str | Path | AllocatorFunction | PolicyFunction | Strategy


def strategy_names() -> list[str]:
    return sorted({*allocator_names(), *POLICIES})


def find_strategy(strategy: StrategyLike) -> Strategy:
    """By registered name, `file.py:function`, a saved allocation's path, or the function itself."""
    if isinstance(strategy, Allocator | Policy):
        return strategy
    if callable(strategy):
        return as_policy(strategy) or find_allocator(cast(AllocatorFunction, strategy))
    name = str(strategy)
    if name in POLICIES:
        return POLICIES[name]
    if name in allocator_names():
        return find_allocator(name)
    if is_file_reference(name):
        function, short_name = load_from_file(name), name.rpartition(":")[2]
        return as_policy(function, short_name) or Allocator(short_name, function)
    if is_saved_allocation(name):
        return saved_allocator(name)
    raise InputError(f"unknown allocator '{name}'; {did_you_mean(name, strategy_names())}")


def only_allocator(strategy: Strategy) -> Allocator:
    """For the uses that need a plan before any uplink is sent."""
    if isinstance(strategy, Policy):
        raise InputError(
            f"'{strategy.name}' is an ADR policy: it decides from uplinks, so it has no plan without a run"
        )
    return strategy
