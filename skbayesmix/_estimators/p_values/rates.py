"""Local false discovery rates and q-values, which are monotone to the last digit.

Rejecting all p-values up to t has the false discovery rate  null share * t / F(t).  A q-value is
the least such rate at which a row is rejected (Storey and Tibshirani, 2003). F is counted from the
training rows, so of the model only the null's share matters, and not the alternatives' shapes.
"""

import numpy as np
from scipy.special import gammaincc

from skbayesmix._model.families.common.bounded import EDGE
from skbayesmix._model.families.p_values.family import PValueFamily
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Encoded
from skbayesmix._numerics.grouping import count_values
from skbayesmix._results.predictive import Predictor
from skbayesmix._typing import Array

_LEAST_RATE = 1e-300
# The logits of all floats between 0 and 1. Lines between them are right to 1e-4 of a rate.
_NODES = np.r_[-EDGE, np.sinh(np.linspace(np.arcsinh(-710), np.arcsinh(37), 4001)), EDGE]


def local_rates(predictor: Predictor, Z: Encoded) -> Array:
    """Return each row's probability of the null, or NaN for a row without any value.

    For a single column, the rates are interpolated between fixed nodes, so that they never fall as
    the p-value rises.
    """
    if Z.column is None:
        rates = np.minimum(predictor.exact_memberships(Z)[:, 0], 1.0)
        return np.where(predictor.model.all_missing(Z), np.nan, rates)
    rates = predictor.exact_memberships(Encoded.of_column(_NODES))[:, 0]
    logs = np.maximum.accumulate(np.log(np.clip(rates, _LEAST_RATE, 1.0)))
    return np.exp(np.interp(Z.column, _NODES, logs))


def null_probabilities(model: Model, X: Array) -> Array:
    """Return the probability that a null row is as significant as each row, or NaN for no value.

    A p-value counts as the top of its rounding interval, and the p-values of several columns are
    combined by Fisher's method. On a grid that starts one step above zero, as a permutation test's
    does, each p-value is that top already.
    """
    (group,) = model.groups
    assert isinstance(group.family, PValueFamily)
    p_values = group.select(X)
    steps = group.family.resolution
    zero_widths = group.family.edge_widths[0]
    is_rounded_up = (zero_widths > steps) & (zero_widths < 2 * steps)
    least = np.where(is_rounded_up, steps, zero_widths)
    tops = np.clip(p_values + np.where(is_rounded_up, 0.0, steps / 2), least, 1.0)
    if p_values.shape[1] == 1:
        return tops[:, 0]
    n_observed = np.count_nonzero(~np.isnan(p_values), axis=1)
    return gammaincc(np.where(n_observed, n_observed, np.nan), -np.nansum(np.log(tops), axis=1))


def learn_steps(p_values: Array, weights: Array | None) -> dict[str, Array]:
    """Return Benjamini and Hochberg's adjusted p-value as a step function of the p-value.

    The result has the upper "ends" of the steps, their "heights", and the number of tests.
    """
    ends, counts = count_values(p_values, weights)
    totals = np.cumsum(counts)
    heights = np.r_[ends * (totals[-1] / totals), 1.0]
    is_end = heights == np.minimum.accumulate(heights[::-1])[::-1]
    n_tests = totals[-1] / min(totals[0], 1.0)  # of rows no heavier than the first
    return {"ends": np.r_[ends, 1.0][is_end], "heights": heights[is_end], "n_tests": n_tests}


def adjust(p_values: Array, steps: dict[str, Array]) -> Array:
    """Return adjusted p-values, given the result of ``learn_steps`` for the training rows.

    A p-value below all the training rows' would be the only discovery, so it gets Bonferroni's
    bound.
    """
    order = np.argsort(p_values)  # a search is far quicker in order
    places = np.empty(p_values.size, dtype=np.intp)
    places[order] = np.searchsorted(steps["ends"][:-1], p_values[order])
    return np.minimum(steps["heights"][places], steps["n_tests"] * p_values)
