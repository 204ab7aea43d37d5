"""Writing files whole or not at all, with users' text kept as text."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ns3lora_alloc.errors import InputError

# A spreadsheet runs a cell that starts with one of these; a leading apostrophe stops it.
_FORMULA = re.compile(r"^('*[=+\-@\t\r])")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    guarded = {
        column: table[column].map(_guard)
        for column in table
        if not pd.api.types.is_numeric_dtype(table[column])
    }
    table.assign(**guarded).to_csv(path, index=False, lineterminator="\n")


def _guard(cell: object) -> object:
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(cell: str) -> str:
    """Undo the apostrophe that `write_csv` puts before a cell that looks like a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def check_output(path: Path, *, directory: bool) -> None:
    """Refuse, before any work is done, a place that cannot be written."""
    if path.exists() and path.is_dir() != directory:
        raise InputError(f"cannot write {path}: it is a {'file' if directory else 'folder'}")
    with _scratch_beside(path):
        pass


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    existing = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    folder = existing.parent if existing == path.absolute() and existing.is_file() else existing
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".ns3lora-", dir=folder))
    except OSError as error:
        raise InputError(f"cannot write {path}: {folder}: {error.strerror}") from None
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` when the block succeeds."""
    check_output(path, directory=False)
    with _scratch_beside(path) as scratch:
        yield scratch / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        (scratch / path.name).replace(path)


@contextmanager
def staged_directory(path: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """A temporary folder whose files move into `path` when the block succeeds.

    Files already in `path` stay, except those that are written anew or named in `stale`.
    """
    check_output(path, directory=True)
    with _scratch_beside(path) as scratch:
        staging = scratch / "new"
        staging.mkdir()
        yield staging
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            staging.replace(path)
            return
        moves = {file: path / file.relative_to(staging) for file in staging.rglob("*") if file.is_file()}
        for target in moves.values():
            check_output(target, directory=False)
        for file, target in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
        for leftover in {path / name for name in stale} - set(moves.values()):
            if leftover.is_file():
                leftover.unlink()
