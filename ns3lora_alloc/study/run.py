"""One run: a scenario, an allocator and a back end, with the model beside it."""

import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import pandas as pd

from ns3lora_alloc.allocators.registry import Allocator
from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.backends.job import Job, Progress, no_progress
from ns3lora_alloc.errors import InputError, did_you_mean
from ns3lora_alloc.limits import check_run_size
from ns3lora_alloc.models.delivery import predict_delivery
from ns3lora_alloc.network.allocation import Allocation, resolve
from ns3lora_alloc.network.links import misjudged
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.pacing import generated_hz
from ns3lora_alloc.network.scenario import Scenario
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.results.metrics import make_result
from ns3lora_alloc.results.result import Result
from ns3lora_alloc.study.inputs import ScenarioLike, as_scenario, build_network
from ns3lora_alloc.study.strategies import StrategyLike, find_strategy

Backend = Literal["fallback", "ns3"]
Apply = Literal["direct", "air"]


def run(
    scenario: ScenarioLike,
    allocator: StrategyLike,
    *,
    backend: Backend = "fallback",
    apply: Apply = "direct",
    trace: bool = False,
    progress: Progress = no_progress,
) -> Result:
    """Allocate, simulate packet by packet, and predict with the model. Asking for ns3 never falls back."""
    scenario = as_scenario(scenario)
    strategy = find_strategy(allocator)
    network = build_network(scenario)
    return run_on(network, scenario, strategy, backend=backend, apply=apply, trace=trace, progress=progress)


def run_on(
    network: Network,
    scenario: Scenario,
    strategy: Allocator,
    *,
    backend: Backend = "fallback",
    apply: Apply = "direct",
    trace: bool = False,
    progress: Progress = no_progress,
) -> Result:
    """As `run`, on a network that is already drawn. It reads no file."""
    for name, value, kind in (("backend", backend, Backend), ("apply", apply, Apply)):
        if value not in get_args(kind):
            raise InputError(f"unknown {name} '{value}'; {did_you_mean(str(value), get_args(kind))}")
    options = strategy.options(scenario.allocator)
    timing_s = dict.fromkeys(("allocate", "model", "simulate"), 0.0)

    def decide() -> Settings:
        with _timed(timing_s, "allocate"):
            settings = strategy(_as_seen(network, scenario), stream(scenario.seed, "allocator"), **options)
        uplinks = generated_hz(*network.with_foreign(settings)).sum() * scenario.duration_s
        check_run_size(uplinks, trace * uplinks * network.n_gateways)
        return settings

    job = Job(network, decide, scenario.duration_s, scenario.warmup_s, trace, progress, scenario.ns3)
    simulate = importlib.import_module(f"ns3lora_alloc.backends.{backend}.simulate").simulate
    with _timed(timing_s, "simulate"):
        tally = simulate(job)
    timing_s["simulate"] -= timing_s["allocate"]
    with _timed(timing_s, "model"):
        prediction = predict_delivery(network, tally.settings)
    about = {"backend": backend, "allocator": strategy.name, "apply": apply, "seed": scenario.seed}
    return make_result(
        tally, prediction, about=about, timing_s=timing_s, scenario=scenario.resolved(), trace=trace
    )


def allocate(scenario: ScenarioLike, allocator: StrategyLike) -> pd.DataFrame:
    """Each device's settings and predicted delivery. Nothing is simulated."""
    scenario = as_scenario(scenario)
    strategy = find_strategy(allocator)
    options = strategy.options(scenario.allocator)
    network = build_network(scenario)
    settings = strategy(_as_seen(network, scenario), stream(scenario.seed, "allocator"), **options)
    model_pdr = predict_delivery(network, settings).pdr
    return pd.DataFrame(
        {"device_id": network.device_ids, **settings.table(network.channels_hz), "model_pdr": model_pdr}
    )


def predict(network: Network, allocation: Allocation) -> Floats:
    """The model's delivery (delivered / generated) for each device."""
    return predict_delivery(network, resolve(network, allocation)).pdr


def _as_seen(network: Network, scenario: Scenario) -> Network:
    return misjudged(network, scenario.propagation.estimate_error_db)


@contextmanager
def _timed(timing_s: dict[str, float], step: str) -> Iterator[None]:
    start_s = time.perf_counter()
    yield
    timing_s[step] += time.perf_counter() - start_s
