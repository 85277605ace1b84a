"""Clocks for the benchmarks."""

import subprocess
import sys
import time

import numpy as np


def seconds(function, *arguments, **keywords):
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def median_seconds(function, *arguments, repeats=3, **keywords):
    """Return the median time of several calls, after one that may compile."""
    function(*arguments, **keywords)
    return np.median([seconds(function, *arguments, **keywords) for _ in range(repeats)])


def in_new_process(code, **options):
    """Run code in a fresh interpreter, and return the numbers that it prints."""
    result = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, **options
    )
    return [float(word) for word in result.stdout.split()]
