"""What an experiment is handed: its size, a place for its figures, and a way to report progress."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import pandas as pd
from matplotlib.figure import Figure

from ns3lora_alloc.backends.job import Progress, no_progress
from ns3lora_alloc.files.output import write_csv
from ns3lora_alloc.papers.claims import Claim
from ns3lora_alloc.report.style import save_figure

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Bench:
    folder: Path
    full: bool = False  # the paper's own sizes and repetitions
    progress: Progress = no_progress  # told the share of this experiment that is done

    def size(self, quick: _Item, full: _Item) -> _Item:
        return full if self.full else quick

    def track(self, steps: Collection[_Item]) -> Iterator[_Item]:
        """Loop over an experiment's steps, and report progress after each."""
        for done, step in enumerate(steps, 1):
            yield step
            self.progress(done / len(steps))

    def part(self, index: int, count: int) -> "Bench":
        """The bench for one of `count` equal parts of an experiment, each of which tracks its own steps."""
        return replace(self, progress=lambda done: self.progress((index + done) / count))

    def table(self, name: str, data: pd.DataFrame) -> None:
        """Write NAME.csv."""
        write_csv(data, self.folder / f"{name}.csv")

    def figure(self, name: str, figure: Figure, data: pd.DataFrame) -> None:
        """Write NAME.png, and what it shows as NAME.csv."""
        save_figure(figure, self.folder / f"{name}.png")
        self.table(name, data)


# It draws on the bench, and returns or yields its claims, if it has any.
Experiment = Callable[[Bench], Iterable[Claim] | None]
