"""Local false discovery rates and q-values, which are monotone to the last digit.

Rejecting all p-values up to t has the false discovery rate  null share * t / F(t).  A q-value is
the least such rate at which a row is rejected (Storey and Tibshirani, 2003). F is counted from the
training rows, so of the model only the null's share matters, and not the alternatives' shapes.
"""

import numpy as np
from scipy.special import gammaincc

from skbayesmix._model.families.common.bounded import EDGE
from skbayesmix._model.families.p_values.family import PValueFamily
from skbayesmix._model.rows import Encoded
from skbayesmix._numerics.grouping import count_values
from skbayesmix._results.predictive import Predictor
from skbayesmix._typing import Array

_LEAST_RATE = 1e-300
# The logits of all floats between 0 and 1. Lines between them are right to 1e-4 of a rate.
_NODES = np.r_[-EDGE, np.sinh(np.linspace(np.arcsinh(-710), np.arcsinh(37), 4001)), EDGE]


def local_rates(predictor: Predictor, Z: Encoded) -> Array:
    """Return each row's probability of component 0, or NaN if all of it is missing."""
    if Z.column is None:
        rates = np.minimum(predictor.exact_memberships(Z)[:, 0], 1.0)
        return np.where(predictor.model.all_missing(Z), np.nan, rates)
    rates = predictor.exact_memberships(Encoded.of_column(_NODES))[:, 0]
    logs = np.maximum.accumulate(np.log(np.clip(rates, _LEAST_RATE, 1.0)))
    return np.exp(np.interp(Z.column, _NODES, logs))


def null_probabilities(family: PValueFamily, X: Array) -> Array:
    """Return the chance that a null row is as significant as each, or NaN if all of it is missing.

    A p-value counts as the top of its cell, and those of several columns are combined by Fisher's
    method. On a grid that starts one step above zero, as a permutation test's, each is that top.
    """
    steps, zero_cells = family.resolution, family.edge_widths[0]
    is_rounded_up = (zero_cells > steps) & (zero_cells < 2 * steps)
    least = np.where(is_rounded_up, steps, zero_cells)
    tops = np.clip(X + np.where(is_rounded_up, 0.0, steps / 2), least, 1.0)
    if X.shape[1] == 1:
        return tops[:, 0]
    n_seen = np.count_nonzero(~np.isnan(X), axis=1)
    return gammaincc(np.where(n_seen, n_seen, np.nan), -np.nansum(np.log(tops), axis=1))


def learn_steps(chances: Array, weights: Array | None) -> dict[str, Array]:
    """Return the steps of Benjamini and Hochberg's adjusted p-value, as ends and heights."""
    ends, counts = count_values(chances, weights)
    totals = np.cumsum(counts)
    heights = np.r_[ends * (totals[-1] / totals), 1.0]
    is_end = heights == np.minimum.accumulate(heights[::-1])[::-1]
    n_tests = totals[-1] / min(totals[0], 1.0)  # of rows no heavier than the first
    return {"ends": np.r_[ends, 1.0][is_end], "heights": heights[is_end], "n_tests": n_tests}


def adjust(chances: Array, steps: dict[str, Array]) -> Array:
    """Return adjusted p-values. A row beyond all the training rows would be the only discovery."""
    order, places = np.argsort(chances), np.empty(chances.size, dtype=np.intp)
    places[order] = np.searchsorted(steps["ends"][:-1], chances[order])  # far quicker in order
    return np.minimum(steps["heights"][places], steps["n_tests"] * chances)
