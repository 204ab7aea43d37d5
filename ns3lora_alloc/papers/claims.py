"""What a paper says, beside what the library computes. A verdict is always computed, never given."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Verdict = Literal["agrees", "partly", "differs", "unprinted"]


@dataclass(frozen=True)
class Claim:
    """A row of claims.csv. Build one with `in_numbers`, `in_words` or `unprinted`."""

    id: str
    printed: str
    computed: tuple[float, ...]
    tolerance: str
    holds: tuple[bool, ...]  # one for each printed number or statement
    note: str
    nearly_holds: bool = False

    @property
    def verdict(self) -> Verdict:
        if not self.holds:
            return "unprinted"
        if all(self.holds):
            return "agrees"
        return "partly" if any(self.holds) or self.nearly_holds else "differs"

    @classmethod
    def in_numbers(
        cls,
        id: str,
        printed: ArrayLike,
        computed: ArrayLike,
        tolerance: float,
        note: str,
        *,
        relative: bool = False,
        roughly: float | None = None,
    ) -> "Claim":
        """Numbers that the paper prints, one for each computed number; NaN where it prints none.

        It agrees if all are within `tolerance`, and partly if some are, or if all are within `roughly`.
        With `relative`, both are fractions of the printed number.
        """
        theirs, ours = np.array(_flat(printed)), np.array(_flat(computed))
        if theirs.shape != ours.shape:
            raise ValueError(f"{id}: {len(theirs)} printed numbers, but {len(ours)} computed")
        error = (np.abs(ours - theirs) / (np.abs(theirs) if relative else 1))[~np.isnan(theirs)]

        def bound(size: float) -> str:
            return "exact" if size == 0 else f"{100 * size:g}%" if relative else f"{size:g}"

        return cls(
            id,
            listed(theirs),
            _flat(ours),
            bound(tolerance) + ("" if roughly is None else f" (partly: {bound(roughly)})"),
            tuple((error <= tolerance).tolist()),
            note,
            nearly_holds=roughly is not None and bool((error <= roughly).all()),
        )

    @classmethod
    def in_words(
        cls, id: str, printed: str, computed: ArrayLike, holds: ArrayLike, rule: str, note: str
    ) -> "Claim":
        """Statements, each tested on the computed numbers. `rule` says how, and stands as the tolerance."""
        return cls(id, printed, _flat(computed), rule, tuple(np.ravel(holds).astype(bool).tolist()), note)

    @classmethod
    def unprinted(cls, id: str, computed: ArrayLike, note: str) -> "Claim":
        """A figure of the paper's method that the paper itself does not give."""
        return cls(id, "", _flat(computed), "", (), note)


def _flat(numbers: ArrayLike) -> tuple[float, ...]:
    return tuple(np.asarray(numbers, float).ravel().tolist())


def listed(numbers: Iterable[float], digits: int = 7) -> str:
    """Numbers as one cell, with `none` for NaN."""
    return ", ".join("none" if np.isnan(number) else f"{number:.{digits}g}" for number in numbers)


def claims_table(claims: Iterable[Claim]) -> pd.DataFrame:
    rows = [(c.id, c.printed, listed(c.computed), c.tolerance, c.verdict, c.note) for c in claims]
    return pd.DataFrame(rows, columns=["id", "printed", "computed", "tolerance", "verdict", "note"])
