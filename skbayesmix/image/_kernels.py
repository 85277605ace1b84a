"""The compiled loop over pairs of mixtures."""

import numpy as np

from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._typing import Array, Array4D, Matrix
from skbayesmix.image._divergence import WORKSPACE_SHAPE, divergence
from skbayesmix.image._transport import least_cost, make_network


def earth_movers(
    weights: Array, components: Array, other_weights: Array, other_components: Array
) -> Array:
    """Return the earth mover's distances (n_mixtures, n_others) between two sets of mixtures.

    Weights have shape (n_mixtures, n_components). Components have shape
    (n_mixtures, n_components, n_features, 4), and come from ``pack_distributions``.
    """
    distances = np.empty((len(weights), len(other_weights)))
    _fill_distances(weights, components, other_weights, other_components, distances)
    return distances


@kernel
@allocating
@hot
def _fill_distances(
    weights: Matrix,
    components: Array4D,
    other_weights: Matrix,
    other_components: Array4D,
    distances: Matrix,
) -> None:
    """Write the earth mover's distance from mixture a to other mixture b to ``distances[a, b]``.

    Moving weight between two components costs their Kullback-Leibler divergence, summed over the
    columns. Weights have shape (n_mixtures, n_components), and components
    (n_mixtures, n_components, n_features, 4).
    """
    network = make_network(weights.shape[1], other_weights.shape[1])
    workspace = np.empty(WORKSPACE_SHAPE)
    for a in range(len(weights)):
        for b in range(len(other_weights)):
            for i in range(weights.shape[1]):
                for j in range(other_weights.shape[1]):
                    cost = 0.0
                    for column in range(components.shape[2]):
                        source = components[a, i, column]
                        sink = other_components[b, j, column]
                        cost += divergence(source, sink, workspace)
                    network.costs[i, j] = cost
            distances[a, b] = least_cost(network, weights[a], other_weights[b])
