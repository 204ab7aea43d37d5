"""Scenario files, the user's own or those that ship with the package."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ns3lora_alloc.errors import InputError, did_you_mean
from ns3lora_alloc.network.scenario import Scenario, with_dotted_keys
from ns3lora_alloc.network.section import validated

_PACKAGE = Path(__file__).parent.parent
_TABLES_WITH_FILES = ("gateways", "devices", "propagation")


def bundled_scenarios() -> dict[str, Path]:
    """By name: in the wheel, or beside the package in a checkout."""
    installed = _PACKAGE / "bundled_scenarios"
    folder = installed if installed.is_dir() else _PACKAGE.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def locate_scenario(path: str | Path) -> Path:
    if Path(path).is_file():
        return Path(path)
    bundled = bundled_scenarios()
    if str(path) in bundled:
        return bundled[str(path)]
    if Path(path).suffix or len(Path(path).parts) != 1:
        raise InputError(f"{path}: no such file")
    raise InputError(f"'{path}' is neither a file nor a bundled scenario; {did_you_mean(str(path), bundled)}")


def load_scenario(path: str | Path, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or a bundled one by name, and set the dotted keys in `changes`."""
    file = locate_scenario(path)
    data = read_toml(file)
    try:
        data = with_dotted_keys(data, changes or {})
        for name in _TABLES_WITH_FILES:
            if isinstance(table := data.get(name), dict) and isinstance(table.get("file"), str | Path):
                table["file"] = (file.parent / Path(table["file"]).expanduser()).absolute()
        return validated(Scenario, data)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
