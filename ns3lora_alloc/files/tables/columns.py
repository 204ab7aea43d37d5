"""What a table may hold, and how its header is recognised."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Literal, NamedTuple

from ns3lora_alloc.errors import InputError


@dataclass(frozen=True, eq=False)
class Column:
    """A header names the column if it is one of `synonyms`, best first, alone or followed by a unit."""

    name: str
    synonyms: str  # separated by spaces
    kind: Literal["id", "text", "number", "whole", "flag"] = "number"
    low: float = -math.inf
    high: float = math.inf
    units: Mapping[str, float] = field(default_factory=dict)  # the factor to the column's own unit
    required: bool = False
    name_ranks_first: bool = True  # otherwise the name takes its place among the synonyms

    @property
    def spellings(self) -> list[str]:
        return [self.name] * self.name_ranks_first + self.synonyms.split()


class Heading(NamedTuple):
    """A column as one file has it."""

    column: Column
    position: int
    text: str
    unit: str
    rank: int


def plain(header: str) -> str:
    """Without case, accents, spaces and punctuation: `Path Loss (dB)` is `pathlossdb`."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKD", header[:200].casefold()))


@dataclass(frozen=True, eq=False)
class Schema:
    subject: str  # "gateways": for messages, and to pick a workbook's sheet
    columns: tuple[Column, ...]

    @cached_property
    def _spellings(self) -> dict[str, tuple[Column, str, int]]:
        return {
            plain(synonym + unit): (column, unit, rank)
            for column in self.columns
            for rank, synonym in reversed(list(enumerate(column.spellings)))
            for unit in ("", *column.units)
        }

    def _candidates(self, header: Sequence[str]) -> list[Heading]:
        found = []
        for position, text in enumerate(header):
            # A flattened JSON key, such as rxInfo.0.rssi, is known by its end.
            for penalty, spelling in ((0, text), (100, text.rpartition(".")[2])):
                if known := self._spellings.get(plain(spelling)):
                    found.append(Heading(known[0], position, text.strip(), known[1], known[2] + penalty))
                    break
        return found

    def score(self, row: Sequence[str]) -> int:
        """How many of the columns this row would name, were it the header."""
        return len({heading.column.name for heading in self._candidates(row)})

    def headings(self, header: Sequence[str], where: str) -> dict[str, Heading]:
        chosen: dict[str, Heading] = {}
        for heading in sorted(self._candidates(header), key=lambda heading: heading.rank):
            rival = chosen.setdefault(heading.column.name, heading)
            if rival is not heading and rival.rank == heading.rank:
                raise InputError(
                    f"{where}: columns '{rival.text}' and '{heading.text}' could both be "
                    f"{heading.column.name}; remove or rename one"
                )
        for column in self.columns:
            if column.required and column.name not in chosen:
                others = ", ".join(column.synonyms.split()[:3])
                raise InputError(
                    f"{where}: no column is named {column.name} (or {others}); "
                    f"the header has {[text for text in header if text.strip()]!s:.200}"
                )
        return {column.name: chosen[column.name] for column in self.columns if column.name in chosen}

    def near_misses(self, header: Sequence[str], headings: Mapping[str, Heading]) -> dict[str, str]:
        """Unknown headers that resemble an absent column, each with that column's name."""
        known = {heading.position for heading in self._candidates(header)}
        absent = {plain(column.name): column.name for column in self.columns if column.name not in headings}
        return {
            text.strip(): absent[nearest[0]]
            for position, text in enumerate(header[:200])
            if position not in known and (nearest := get_close_matches(plain(text), absent, 1, 0.75))
        }
