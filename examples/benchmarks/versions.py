"""Processes that import the package from this checkout, or from another commit."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def environment(tree, cache):
    """Return the options of a process that imports the package from ``tree``."""
    path = os.pathsep.join([str(tree), str(ROOT)])
    variables = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache), "SKBAYESMIX_QUIET": "1"}
    return {"cwd": tree, "env": {**os.environ, **variables}}


@contextlib.contextmanager
def two_versions(commit):
    """Yield such options for this checkout and for a commit, with an empty cache."""
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", commit, "skbayesmix"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=scratch, check=True)
        yield [environment(tree, Path(scratch) / "cache") for tree in (ROOT, Path(scratch))]
