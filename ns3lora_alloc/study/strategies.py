"""What `--allocator` may name."""

from pathlib import Path

from ns3lora_alloc.allocators.registry import Allocator, AllocatorFunction, find_allocator

StrategyLike = str | Path | AllocatorFunction | Allocator


def find_strategy(strategy: StrategyLike) -> Allocator:
    return find_allocator(str(strategy) if isinstance(strategy, Path) else strategy)
