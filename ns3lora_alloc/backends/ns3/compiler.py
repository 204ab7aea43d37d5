"""Compiling our bridge and users' scenarios against an ns-3, once: the libraries are cached by content."""

import hashlib
import logging
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import platformdirs
from filelock import FileLock

from ns3lora_alloc.backends.ns3.installation import Installation
from ns3lora_alloc.errors import InputError, Ns3UnavailableError

SOURCES = Path(__file__).parent / "cpp"
_ERROR_LINES = 12


class _CompilerError(Exception):
    """With the first of the compiler's complaints."""


def bridge_library(ns3: Installation) -> Path:
    arguments = ["-fno-access-control", str(SOURCES / "bridge.cc"), "-Wl,--as-needed"]
    try:
        return _library(ns3, "bridge", arguments, _contents(SOURCES.iterdir()))
    except _CompilerError as error:
        raise Ns3UnavailableError(
            f"the bridge does not compile against the ns-{ns3.version} at {ns3.root}. It is known to work "
            f"with lorawan 0.3.2 and 0.3.5. The compiler said:\n{error}"
        ) from None


def scenario_library(ns3: Installation, scenario: Path) -> Path:
    """An unedited scenario, with its `main`. A folder is one program, as in ns-3's scratch/."""
    files = sorted(scenario.glob("*.cc")) if scenario.is_dir() else [scenario]
    if not files or not files[0].is_file():
        raise InputError(f"{scenario}: no such {'file' if files else 'scenario: the folder has no .cc file'}")
    sources = ["-x", "c++", *(str(file.resolve()) for file in files), "-x", "none"]
    try:
        # What it includes of the user's own counts as part of it.
        rules = _compile([*_flags(ns3), "-MM", *sources]).replace("\\\n", " ")
        words = (
            re.sub(r"\\([ #])", r"\1", word).replace("$$", "$") for word in re.split(r"(?<!\\)\s+", rules)
        )
        parts = {Path(word) for word in words if Path(word).is_file()}
        # All modules are loaded, since a scenario may name their types in strings.
        arguments = [*sources, f"-Wl,--version-script={SOURCES / 'scenario.map'}", "-Wl,--no-as-needed"]
        return _library(ns3, "scenario", arguments, repr(sources).encode() + _contents(parts))
    except _CompilerError as error:
        raise InputError(f"{scenario} does not compile against ns-{ns3.version}:\n{error}") from None


@contextmanager
def locked(name: str) -> Iterator[Path]:
    """The cache folder, while no other process works on `name`."""
    folder = platformdirs.user_cache_path("ns3lora-alloc")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / f"{name}.lock").acquire()
    except OSError as error:
        raise Ns3UnavailableError(
            f"cannot write the cache {folder}: {error.strerror}; set XDG_CACHE_HOME to another folder"
        ) from None
    with lock:
        yield folder


def _contents(files: Iterable[Path]) -> bytes:
    return b"\0".join(file.read_bytes() for file in sorted(files) if file.is_file())


def _library(ns3: Installation, kind: str, arguments: list[str], contents: bytes) -> Path:
    key = contents + ns3.stamp.encode() + os.environ.get("CXX", "").encode() + Path(__file__).read_bytes()
    name = f"{kind}-{hashlib.sha256(key).hexdigest()[:20]}"
    with locked(name) as folder:
        library = folder / f"{name}.so"
        if library.exists():
            return library
        flags = [*_flags(ns3), "-O2", "-shared", "-fPIC", "-Wl,--no-undefined"]
        # An old-style rpath also serves the libraries that ns-3's own libraries need.
        search = ["-Wl,--disable-new-dtags", "-Xlinker", "-rpath", "-Xlinker", str(ns3.library.parent)]
        logging.getLogger("ns3lora_alloc").warning("compiling the %s for ns-%s (once)", kind, ns3.version)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / library.name
            _compile([*flags, *arguments, *map(str, ns3.libraries()), *search, "-ldl", "-o", str(built)])
            built.replace(library)
        return library


def _flags(ns3: Installation) -> list[str]:
    checks = ["-DNS3_ASSERT_ENABLE", "-DNS3_LOG_ENABLE", "-DNS3_BUILD_PROFILE_DEBUG"]
    return [
        _standard(),
        "-w",
        "-isystem",
        str(ns3.include),
        *checks * (ns3.profile in ("-debug", "-default")),
    ]


@cache
def _standard() -> str:
    """ns-3.46 needs C++23, and earlier versions compile as C++23 too."""
    try:
        _compile(["-std=c++2b", "-fsyntax-only", "-x", "c++", os.devnull])
    except _CompilerError:
        return "-std=c++20"
    return "-std=c++2b"


def _compile(arguments: list[str]) -> str:
    named = shlex.split(os.environ.get("CXX", ""))
    command = named or list(filter(shutil.which, ("c++", "g++", "clang++")))[:1]
    if not command or not shutil.which(command[0]):
        raise Ns3UnavailableError("found no C++ compiler; set CXX to the one that built ns-3")
    done = subprocess.run([*command, *arguments], capture_output=True, text=True, errors="replace")
    if done.returncode:
        lines = done.stderr.splitlines()
        errors = [line for line in lines if re.search("error|undefined reference", line)] or lines
        raise _CompilerError("\n".join(line[:300] for line in errors[:_ERROR_LINES]))
    return done.stdout
