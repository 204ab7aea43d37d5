"""A Result as a folder of files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ns3lora_alloc.errors import InputError
from ns3lora_alloc.files.output import check_output, refuse_overwriting, staged_directory, unguard, write_csv
from ns3lora_alloc.results.result import Result

FORMAT_VERSION = 1
_TABLES = ("devices", "gateways", "timeline", "receptions")
_TEXT_COLUMNS = ("device_id", "gateway_id", "channels_hz")
# From 3.1 on pandas reads floats exactly by itself, and deprecates the option.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_RUN_FILES = (*(f"{name}.csv" for name in _TABLES), "report.html")


def check_result_folder(directory: Path, scenario: Mapping[str, Any] | None) -> None:
    """Refuse a folder that cannot be written, or where a result would replace the scenario's own tables."""
    check_output(directory, directory=True)
    sections = [section for section in (scenario or {}).values() if isinstance(section, dict)]
    inputs = [section["file"] for section in sections if isinstance(section.get("file"), str)]
    refuse_overwriting(inputs, [directory / name for name in _RUN_FILES])


def save_result(result: Result, directory: Path) -> None:
    check_result_folder(directory, result.summary.get("scenario"))
    with staged_directory(directory, stale=_RUN_FILES) as staging:
        summary = json.dumps(result.summary, indent=2, allow_nan=False, ensure_ascii=False)
        (staging / "summary.json").write_text(summary + "\n", "utf-8")
        for name in _TABLES:
            if (table := getattr(result, name)) is not None:
                write_csv(table, staging / f"{name}.csv")


def load_result(directory: str | Path) -> Result:
    """Open what `ns3lora run` or `Result.save` wrote."""
    folder = Path(directory)
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        check_format_version(summary, folder / "summary.json", FORMAT_VERSION)
        present = [name for name in _TABLES if name != "receptions" or (folder / "receptions.csv").exists()]
        return Result(summary, **{name: _read_back(folder / f"{name}.csv") for name in present})
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} holds no whole result: {error}") from None


def check_format_version(stored: object, path: Path, newest: int) -> None:
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no format_version, so ns3lora did not write it")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}; upgrade ns3lora-alloc, which reads up to {newest}"
        )


def _read_back(path: Path) -> pd.DataFrame:
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    )
    texts = [column for column in _TEXT_COLUMNS if column in table and len(table)]
    return table.assign(**{column: table[column].map(unguard, na_action="ignore") for column in texts})
