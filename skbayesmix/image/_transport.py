"""The transportation problem for a handful of components, by successive shortest paths.

Nodes are the sources, then the sinks. Potentials keep every reduced cost non-negative, so each
path is found by Dijkstra's algorithm, which rounding cannot send round a cycle.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._numerics.jit import allocating, hot, inlined
from skbayesmix._typing import Array

_CRUMB = 1e-14  # mass that rounding leaves over must not travel at some enormous cost


class Network(NamedTuple):
    """The costs of one problem, and scratch space that serves any number of them."""

    costs: Array  # (n_sources, n_sinks), not negative
    flows: Array
    unmet: Array  # this and the rest: (n_sources + n_sinks,)
    potentials: Array
    distances: Array
    parents: Array
    summarised: Array


@allocating
def make_network(n_sources: int, n_sinks: int) -> Network:
    """Allocate a network, whose costs the caller fills in."""
    n_nodes = n_sources + n_sinks
    return Network(
        np.empty((n_sources, n_sinks)),
        np.empty((n_sources, n_sinks)),
        np.empty(n_nodes),
        np.empty(n_nodes),
        np.empty(n_nodes),
        np.empty(n_nodes, np.int64),
        np.empty(n_nodes, np.bool_),
    )


@inlined
def _relax(network: Network, node: int) -> None:
    """Shorten the paths to a node's neighbours. A sink reaches the sources that feed it."""
    costs, flows, _, potentials, distances, parents, summarised = network
    n_sources = costs.shape[0]
    is_source = node < n_sources
    for other in range(n_sources, summarised.size) if is_source else range(n_sources):
        if summarised[other] or not (is_source or flows[other, node - n_sources] > _CRUMB):
            continue
        cost = costs[node, other - n_sources] if is_source else -costs[other, node - n_sources]
        distance = distances[node] + max(cost + potentials[node] - potentials[other], 0.0)
        if distance < distances[other]:
            distances[other], parents[other] = distance, node


@inlined
def _nearest_sink(network: Network, source: int) -> int:
    """Return the nearest sink with room, or -1. The path to it is left in ``parents``."""
    costs, _, unmet, potentials, distances, _, summarised = network
    for node in range(summarised.size):
        distances[node], summarised[node] = np.inf, False
    distances[source], nearest = 0.0, source
    while nearest < costs.shape[0] or unmet[nearest] <= _CRUMB:
        summarised[nearest] = True
        _relax(network, nearest)
        nearest, least = -1, np.inf
        for node in range(summarised.size):
            if not summarised[node] and distances[node] < least:
                nearest, least = node, distances[node]
        if nearest < 0:
            return nearest
    for node in range(summarised.size):
        potentials[node] += min(distances[node], distances[nearest])
    return nearest


@inlined
def _augment(network: Network, source: int, sink: int) -> None:
    """Send as much as the path from ``source`` to ``sink`` can carry."""
    flows, unmet, parents = network.flows, network.unmet, network.parents
    n_sources = flows.shape[0]
    amount, node = min(unmet[source], unmet[sink]), parents[sink]
    while node != source:
        amount = min(amount, flows[node, parents[node] - n_sources])
        node = parents[parents[node]]
    unmet[source] -= amount
    unmet[sink] -= amount
    node = sink
    while node != source:
        if node >= n_sources:
            flows[parents[node], node - n_sources] += amount
        else:
            flows[node, parents[node] - n_sources] -= amount
        node = parents[node]


@hot
def least_cost(network: Network, supplies: Array, demands: Array) -> float:
    """Return the least cost of moving ``supplies`` onto ``demands``, which have the same sum."""
    costs, flows, unmet = network.costs, network.flows, network.unmet
    n_sources, n_sinks = costs.shape
    for node in range(unmet.size):
        unmet[node] = supplies[node] if node < n_sources else demands[node - n_sources]
        network.potentials[node] = 0.0
    for source in range(n_sources):
        for j in range(n_sinks):
            flows[source, j] = 0.0
    for source in range(n_sources):
        while unmet[source] > _CRUMB:
            sink = _nearest_sink(network, source)
            if sink < 0:
                break
            _augment(network, source, sink)
    total = 0.0
    for source in range(n_sources):
        for j in range(n_sinks):
            total += flows[source, j] * costs[source, j] if flows[source, j] > _CRUMB else 0.0
    return total
