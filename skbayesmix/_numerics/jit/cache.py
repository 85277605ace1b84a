"""Keeps machine code in numba's disk cache, and never lets that cache fail a fit.

numba names a function's cache files after the function and its source file, and discards them when
that file changes. Each entry point is therefore handed to numba as a copy that is named after its
fingerprint, and that claims to come from ``py.typed``, which never changes. All the cache files
then lie in one folder, under short names, and are valid for exactly as long as the fingerprint is.
"""

import contextlib
import importlib
import os
import pkgutil
import re
import shutil
import time
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.errors import NumbaError

from skbayesmix._numerics.jit.fingerprint import (
    CODE_DIGITS,
    ENVIRONMENT_DIGITS,
    environment,
    fingerprint,
)
from skbayesmix._numerics.jit.wrappers import Entry

_PACKAGE = __name__.partition(".")[0]
_PACKAGE_FOLDER = Path(__file__).parents[2]
# The file that numba is told every entry point comes from.
_PRETEND_SOURCE = _PACKAGE_FOLDER / "py.typed"
# The name of one of this package's cache files: an index (.nbi) or machine code (.nbc). Other
# packages may keep their files in the same folder.
_CACHE_FILE = re.compile(
    rf"{_PRETEND_SOURCE.stem}\.(?P<key>k[0-9a-f]{{{ENVIRONMENT_DIGITS + CODE_DIGITS}}})-1\.py\w+"
    r"(\.\d+)?\.nb[ic]"
)
# Files made with other libraries or settings may still be in use, so they are kept for 30 days.
_KEPT_SECONDS = 30 * 86_400


def every_entry() -> list[Entry]:
    """Import the whole package, and return all its kernels and callbacks, each once."""
    entries = {}
    for module in pkgutil.walk_packages([str(_PACKAGE_FOLDER)], f"{_PACKAGE}."):
        if module.name.endswith("__main__"):
            continue
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, Entry):
                entries[id(value)] = value
    return list(entries.values())


def _key(entry: Entry) -> str:
    """Return the name under which an entry point is cached: a letter, then its fingerprint."""
    return f"k{fingerprint(entry)}"


def _renamed(function: Any, name: str) -> FunctionType:
    """Return a copy of a function that numba takes for ``name``, from line 1 of ``py.typed``."""
    code = function.__code__.replace(co_filename=str(_PRETEND_SOURCE), co_firstlineno=1)
    copy = FunctionType(code, function.__globals__, function.__name__)
    copy.__qualname__ = name
    return copy


def folder() -> Path | None:
    """Return the folder in which numba caches this package, or None if no folder is writable."""
    try:
        # numba chooses the folder when it decorates a function, which need never be compiled.
        probe = numba.njit(cache=True)(_renamed(folder, "folder"))
        return Path(probe.stats.cache_path)
    except (RuntimeError, OSError, LookupError, ValueError):  # the last two in a zipped install
        return None


def _cache_files(directory: Path | None) -> dict[Path, str]:
    """Return this package's cache files in a folder, with their keys; none if it is unreadable."""
    try:
        paths = list(directory.iterdir()) if directory else []
    except OSError:
        return {}
    keys = {}
    for path in paths:
        match = _CACHE_FILE.match(path.name)
        if match:
            keys[path] = match["key"]
    return keys


def _files_with_key(directory: Path | None, key: str) -> list[Path]:
    """Return the cache files in a folder that belong to the entry point with the given key."""
    return [path for path, file_key in _cache_files(directory).items() if file_key == key]


def _delete(paths: list[Path]) -> None:
    """Delete files, and ignore any that cannot be deleted."""
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def _copy_from_read_only_caches(key: str) -> None:
    """Copy the files with the given key from read-only cache folders to the writable one.

    numba ignores a cache folder that it cannot write to. A container image has such a folder if it
    was built by one user and is run by another.
    """
    with contextlib.suppress(OSError):
        candidates = [_PACKAGE_FOLDER / "__pycache__"]
        if numba.config.CACHE_DIR:
            candidates += Path(numba.config.CACHE_DIR).glob(f"{_PACKAGE}_*")
        for candidate in candidates:
            if os.access(candidate, os.W_OK):
                continue
            for path in _files_with_key(candidate, key):
                writable = folder()
                if writable and not (writable / path.name).exists():
                    shutil.copyfile(path, writable / path.name)


def build(entry: Entry) -> Any:
    """Return an entry point's machine code: from the cache, or compiled and, if possible, saved.

    An entry point that is defined outside this package is never cached.
    """
    if entry.function.__module__.partition(".")[0] == _PACKAGE:
        key = _key(entry)
        _copy_from_read_only_caches(key)
        for _attempt in range(2):
            try:
                return entry.build(_renamed(entry.function, key), cache=True)
            except (NumbaError, OSError):
                break  # a NumbaError is raised again below, with its true file and line
            except Exception:  # a damaged file can make unpickling raise anything
                _delete(_files_with_key(folder(), key))
    return entry.build(entry.function, cache=False)


def _is_stale(path: Path, key: str, current_keys: set[str]) -> bool:
    """Return whether a cache file with the given key should be deleted.

    A file made in this environment is stale if no entry point has its key any more. One source tree
    may serve several environments, so a file from another environment is stale only once it is old.
    """
    if key.startswith(f"k{environment()}"):
        return key not in current_keys
    return time.time() - path.stat().st_mtime > _KEPT_SECONDS


def prune() -> None:
    """Delete this installation's cache files that no present entry point would read."""
    current_keys = {_key(entry) for entry in every_entry()}
    with contextlib.suppress(OSError):
        files = _cache_files(folder())
        _delete([path for path, key in files.items() if _is_stale(path, key, current_keys)])


def is_saved(entry: Entry) -> bool:
    """Return whether the cache holds machine code for an entry point."""
    return any(path.suffix == ".nbc" for path in _files_with_key(folder(), _key(entry)))
