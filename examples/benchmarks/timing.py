"""Clocks and gauges for the benchmarks. Those of memory and of signals need Linux."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

_TICK = 0.01  # seconds


def seconds(function, *arguments, **keywords):
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def median_seconds(function, *arguments, repeats=3, **keywords):
    """Return the median time of several calls, after one that may compile."""
    function(*arguments, **keywords)
    return np.median([seconds(function, *arguments, **keywords) for _ in range(repeats)])


def fit_to_convergence(model, X):
    if not model.fit(X).converged_:
        raise RuntimeError(f"{model} has not converged.")


def longest_deafness(function, *arguments):
    """Return the longest time for which a call handles no signal, such as that of Ctrl-C."""
    heard = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, _TICK, _TICK)
    try:
        function(*arguments)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return np.diff([*heard, time.perf_counter()]).max()


def peak_bytes(reset=False):
    """Return the process's peak of resident memory. ``ru_maxrss`` would count the parent's."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def in_new_process(code, **options):
    """Run code in a fresh interpreter, and return the numbers that it prints."""
    result = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], stdout=subprocess.PIPE, check=True, **options
    )
    return [float(word) for word in result.stdout.split()]


def seconds_to_start(names, **options):
    """Return what a small fit of each mixture takes, in turn, in a new process.

    The first includes importing the package, but not scikit-learn.
    """
    code = f"""
import time, numpy as np, sklearn
X, start = np.random.default_rng(0).beta(2, 5, (100, 1)), time.perf_counter()
import skbayesmix
for name in {names}:
    getattr(skbayesmix, name)(1, random_state=0).fit(X)
    print(time.perf_counter() - start)
    start = time.perf_counter()
"""
    return in_new_process(code, **options)
