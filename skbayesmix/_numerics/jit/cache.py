"""Keeps machine code in numba's disk cache, and never lets that cache fail a fit.

numba names a function's cache files after the function and its source file, and discards them when
that file changes. Each entry is therefore handed to it as a copy that is named after its
fingerprint, and that claims to come from ``py.typed``, which never changes. All the files then lie
in one folder, under short names, and are valid for exactly as long as the fingerprint is.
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
from skbayesmix._numerics.jit.functions import Entry

_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[2]
_ANCHOR = _ROOT / "py.typed"
# The name of one of this package's cache files. Other packages may keep theirs in the same folder.
_CACHE_FILE = re.compile(
    rf"{_ANCHOR.stem}\.(?P<key>k[0-9a-f]{{{ENVIRONMENT_DIGITS + CODE_DIGITS}}})-1\.py\w+"
    r"(\.\d+)?\.nb[ic]"
)
_KEPT_SECONDS = 30 * 86_400  # of files made with other libraries or settings, which may be in use


def every_entry() -> list[Entry]:
    """Import the whole package, and return its kernels and callbacks."""
    names = [module.name for module in pkgutil.walk_packages([str(_ROOT)], f"{_PACKAGE}.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    found = [value for module in modules for value in vars(module).values()]
    return list({id(value): value for value in found if isinstance(value, Entry)}.values())


def _key(entry: Entry) -> str:
    return f"k{fingerprint(entry)}"  # the letter makes it a name


def _renamed(function: Any, name: str) -> FunctionType:
    code = function.__code__.replace(co_filename=str(_ANCHOR), co_firstlineno=1)
    copy = FunctionType(code, function.__globals__, function.__name__)
    copy.__qualname__ = name
    return copy


def folder() -> Path | None:
    """Return the folder in which numba caches this package, or None if none is writable."""
    try:
        return Path(numba.njit(cache=True)(_renamed(folder, "folder")).stats.cache_path)
    except (RuntimeError, OSError, LookupError, ValueError):  # the last two in an archive
        return None


def _files(directory: Path | None) -> list[tuple[Path, re.Match]]:
    try:
        paths = list(directory.iterdir()) if directory else []
    except OSError:
        return []
    return [(path, match) for path in paths if (match := _CACHE_FILE.match(path.name))]


def _delete(paths: list[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def _adopt_read_only(key: str) -> None:
    """Copy in files that numba would pass over because it cannot write beside them.

    That is how a container image finds them, if it was built by one user and is run by another.
    """
    chosen = numba.config.CACHE_DIR
    with contextlib.suppress(OSError):
        others = [_ROOT / "__pycache__", *(Path(chosen).glob(f"{_PACKAGE}_*") if chosen else [])]
        for other in [other for other in others if not os.access(other, os.W_OK)]:
            for path in [path for path, match in _files(other) if match["key"] == key]:
                if (writable := folder()) and not (writable / path.name).exists():
                    shutil.copyfile(path, writable / path.name)


def build(entry: Entry) -> Any:
    """Return an entry's machine code: from the cache, or else compiled, and saved if possible."""
    if entry.function.__module__.partition(".")[0] == _PACKAGE:
        key = _key(entry)
        _adopt_read_only(key)
        for _attempt in range(2):
            try:
                return entry.build(_renamed(entry.function, key), cache=True)
            except (NumbaError, OSError):
                break  # the first is raised again below, with its true file and line
            except Exception:  # a damaged file can make unpickling raise anything
                _delete([path for path, match in _files(folder()) if match["key"] == key])
    return entry.build(entry.function, cache=False)


def _is_stale(path: Path, key: str, current: set[str]) -> bool:
    if key.startswith(f"k{environment()}"):
        return key not in current
    return time.time() - path.stat().st_mtime > _KEPT_SECONDS


def prune() -> None:
    """Delete this installation's cache files that no present function would read.

    One source tree may serve several environments, so their files stay until they are old.
    """
    current = {_key(entry) for entry in every_entry()}
    with contextlib.suppress(OSError):
        files = _files(folder())
        _delete([path for path, match in files if _is_stale(path, match["key"], current)])


def is_saved(entry: Entry) -> bool:
    """Tell whether the cache holds machine code for an entry."""
    key = _key(entry)
    return any(match["key"] == key and path.suffix == ".nbc" for path, match in _files(folder()))
