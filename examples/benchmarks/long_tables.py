"""Tables of many rows: time and memory, the cost of a pass, and the answer to Ctrl-C."""

import numpy as np
from sklearn.base import clone
from sklearn.mixture import GaussianMixture

import skbayesmix
from examples.benchmarks.effective import FITS, warm_up, with_settings
from examples.benchmarks.tables import table, truth_of
from examples.benchmarks.timing import (
    fit_to_convergence,
    in_new_process,
    longest_deafness,
    median_seconds,
    peak_bytes,
    seconds,
)
from examples.benchmarks.workloads import MILLION
from skbayesmix._estimators.base import result_of
from skbayesmix._inference.draws import log_densities, make_draws

_N_COLUMNS, _N_COMPONENTS, _N_SEEDS = 10, 5, 3
_OF_A_MILLION = ("BayesianBetaMixture", "BernoulliMixture", "GGMixture", "TableMixture")
# Roughly, from the source: the operations for one value and component, and for mixing one row's.
_OPERATIONS = {
    "BayesianBetaMixture": 3,
    "BernoulliMixture": 1,
    "GGMixture": 63,
    "StableMixtureRJ": 40,
}
_MIXING = 38


def _million(name):
    estimator, X = table(getattr(skbayesmix, name), MILLION, _N_COLUMNS, _N_COMPONENTS)
    clone(estimator).fit(X[:20_000])  # to compile
    return estimator, X


def _measure(name):
    """Print both times for each seed, then the memory of our first fit in units of the data."""
    estimator, X = _million(name)
    at_rest, peak = peak_bytes(reset=True), None
    for seed in range(_N_SEEDS):
        print(seconds(fit_to_convergence, estimator.set_params(random_state=seed), X))
        peak = peak or peak_bytes()
        print(seconds(GaussianMixture(_N_COMPONENTS, random_state=seed).fit, X))
    print((peak - at_rest) / X.nbytes)


def million_rows(names=_OF_A_MILLION[:-1]):
    for name in names:
        *times, memory = in_new_process(f"import {__name__} as m; m._measure({name!r})")
        ours, theirs = np.median(np.reshape(times, (-1, 2)), axis=0)
        own = f"{ours:.1f} s, {memory:.1f} times the data's memory"
        work = f"{name}, 1,000,000 x {_N_COLUMNS}, K={_N_COMPONENTS}"
        yield [work, own, f"GaussianMixture, {theirs:.1f} s", f"{ours / theirs:.2f}"]


def passes():
    """Time the likelihood beside as many multiply-adds at the speed of a matrix product."""
    square, n_rows, n_states = np.ones((1000, 1000)), 4000, 200
    for name, count in _OPERATIONS.items():
        truth = truth_of(getattr(skbayesmix, name), _N_COMPONENTS, _N_COLUMNS)
        result = result_of(truth)
        model = result.model
        X = truth.sample(n_rows, 0)[0]
        states = make_draws(*model.unconstrain(result.prediction_draws.maximum)).take(
            [0] * n_states
        )
        ours = median_seconds(log_densities, model.compile(model.encode(X)), states, repeats=9)
        ours *= 1e9 / (X.size * _N_COMPONENTS * n_states)
        each = median_seconds(np.dot, square, square, repeats=9) * 1e9 / len(square) ** 3
        least = each * (count := count + _MIXING / _N_COLUMNS)
        work, peer = f"{name}, a row, column and component", f"{count:.0f} multiply-adds"
        yield [work, f"{ours:.2f} ns", f"{peer}, {least:.2f} ns", f"{ours / least:.1f}"]


def interrupts():
    def row(work, estimator, *data):
        brief = with_settings(estimator, thin=1, random_state=0)  # further runs add nothing new
        return [work, f"deaf for at most {longest_deafness(brief.fit, *data):.2f} s", "", ""]

    for work, make in FITS.items():
        yield row(work, *warm_up(*make()))
    for name in _OF_A_MILLION:
        yield row(f"{name}, 1,000,000 x {_N_COLUMNS}", *_million(name))


GROUPS = {
    "million": million_rows,
    "million-table": lambda: million_rows(["TableMixture"]),
    "passes": passes,
    "interrupts": interrupts,
}
