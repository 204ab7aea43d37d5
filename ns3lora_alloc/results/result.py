"""The Result of one run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """docs/results.md defines every key and column."""

    summary: dict[str, Any]
    devices: pd.DataFrame
    gateways: pd.DataFrame
    timeline: pd.DataFrame
    receptions: pd.DataFrame | None = None  # only from a traced run

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{key}={self.summary[key]!r}" for key in ("allocator", "backend", "pdr", "model_pdr")
        )
        return f"<Result {shown}>"

    def save(self, directory: str | Path) -> None:
        """Write the result's files, which `load_result` opens again."""
        from ns3lora_alloc.results.storage import save_result

        save_result(self, Path(directory))
