"""What a study is to run: a study file, or the same keys from Python."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from ns3lora_alloc.errors import InputError, did_you_mean
from ns3lora_alloc.files.scenario_file import (
    bundled_scenarios,
    load_scenario,
    path_beside,
    read_toml,
    strategy_beside,
)
from ns3lora_alloc.network.scenario import Scenario
from ns3lora_alloc.network.section import Section, validated
from ns3lora_alloc.results.study import METRICS, check_choice

MAX_RUNS = 200_000
RUN_KEYS = ("backend", "apply")  # they may vary like a scenario's keys
_PATH_KEYS = ("gateways.file", "devices.file", "propagation.file")


class _Keys(Section):
    scenario: Any
    allocators: list[Any] = Field(min_length=1)
    seeds: int = Field(5, ge=1)
    backend: Literal["fallback", "ns3"] = "fallback"
    apply: Literal["direct", "air"] = "direct"
    baseline: str | None = None
    metric: str = "pdr"
    grid: dict[str, Any] = Field(default_factory=dict)

    @field_validator("scenario")
    @classmethod
    def _names_a_scenario(cls, scenario: Any) -> Any:
        if not isinstance(scenario, Scenario | str | Path):
            raise ValueError("should be a scenario file's path, or a bundled scenario's name")
        return scenario

    @field_validator("allocators")
    @classmethod
    def _name_allocators(cls, allocators: list[Any]) -> list[Any]:
        for allocator in allocators:
            if not (isinstance(allocator, str | Path) or callable(allocator)):
                raise ValueError(f"{allocator!r} is not an allocator's name")
        return allocators


@dataclass(frozen=True)
class Definition:
    scenario: Scenario
    allocators: list[Any]
    seeds: range
    backend: str
    apply: str
    baseline: str | None
    metric: str
    grid: dict[str, list[Any]]
    file: Path | None = None  # what the paths in the grid are relative to

    def points(self) -> Iterator[dict[str, Any]]:
        """The grid's last key changes fastest."""
        for values in itertools.product(*self.grid.values()):
            yield dict(zip(self.grid, values, strict=True))

    def scenario_at(self, point: Mapping[str, Any]) -> Scenario:
        changes = {key: self._located(key, value) for key, value in point.items() if key not in RUN_KEYS}
        return self.scenario.updated(changes) if changes else self.scenario

    def _located(self, key: str, value: Any) -> Any:
        if key in _PATH_KEYS and isinstance(value, str | Path):
            return path_beside(self.file or Path("here"), value)
        return _allocator_beside(self.file, value) if key == "devices.start" else value


def bundled_studies() -> dict[str, Path]:
    folder = next(iter(bundled_scenarios().values())).parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def define(study: str | Path | Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> Definition:
    """`changes` sets dotted keys of the scenario."""
    if isinstance(study, Mapping):
        return _define(study, None, changes or {})
    file = _locate(study)
    data = read_toml(file)
    try:
        if "scenario" not in data and set(data) & set(Scenario.model_fields):
            raise InputError("it is a scenario; a study file names one, with `scenario` and `allocators`")
        return _define(data, file, changes or {})
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _locate(study: str | Path) -> Path:
    if Path(study).exists():
        return Path(study)
    bundled = bundled_studies()
    if str(study) in bundled:
        return bundled[str(study)]
    if Path(study).suffix:
        raise InputError(f"{study}: no such file")
    raise InputError(f"'{study}' is neither a file nor a bundled study; {did_you_mean(str(study), bundled)}")


def _define(data: Mapping[str, Any], file: Path | None, changes: Mapping[str, Any]) -> Definition:
    listed = {key: data[key] for key in RUN_KEYS if isinstance(data.get(key), list | tuple)}
    keys = validated(_Keys, {key: value for key, value in data.items() if key not in listed})
    check_choice("metric", keys.metric, METRICS)
    grid: dict[str, list[Any]] = {}
    for key, values in [*_flattened(keys.grid), *listed.items()]:
        if key in grid or (key in data and key not in listed):
            raise InputError(f"'{key}' is given twice")
        if key in changes:
            raise InputError(f"cannot set '{key}', since the grid varies it")
        grid[key] = _checked_values(key, values)
    runs = math.prod(map(len, grid.values())) * len(keys.allocators) * keys.seeds
    if runs > MAX_RUNS:
        raise InputError(f"{runs:,} runs are over the limit of {MAX_RUNS:,} for one study")
    scenario = _scenario(keys.scenario, file, changes)
    allocators = [_allocator_beside(file, allocator) for allocator in keys.allocators]
    baseline = _allocator_beside(file, keys.baseline) if keys.baseline in keys.allocators else keys.baseline
    seeds = range(scenario.seed, scenario.seed + keys.seeds)
    return Definition(
        scenario, allocators, seeds, keys.backend, keys.apply, baseline, keys.metric, grid, file
    )


def _scenario(named: Scenario | str | Path, file: Path | None, changes: Mapping[str, Any]) -> Scenario:
    if isinstance(named, Scenario):
        return named.updated(changes) if changes else named
    if file is not None and (path_beside(file, named).is_file() or named not in bundled_scenarios()):
        named = path_beside(file, named)
    return load_scenario(named, changes)


def _allocator_beside(file: Path | None, allocator: Any) -> Any:
    return strategy_beside(file, allocator) if file and isinstance(allocator, str) else allocator


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `devices.count` without quotes as a table within a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _checked_values(key: str, given: Any) -> list[Any]:
    if key in ("seed", "seeds", "allocator", "allocators"):
        raise InputError(f"grid: '{key}' cannot vary here; give `{key.rstrip('s')}s` above the grid")
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple | range) or not given:
        raise InputError(f"grid: '{key}' should be a list of one or more values, not {given!r:.80}")
    values = json.loads(json.dumps(list(given), default=_plain))
    for index, value in enumerate(values):
        if isinstance(value, dict):
            raise InputError(
                f"grid: '{key}' is a table; vary its keys, as in '{key}.{next(iter(value), '')}'"
            )
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"grid: '{key}' cannot be {value}")
        if value in values[:index]:
            raise InputError(f"grid: '{key}' lists {value!r} twice")
        if key in RUN_KEYS:
            validated(_Keys, {"scenario": "", "allocators": [""], key: value}, "grid: ")
    return values


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
