"""The transportation problem for a handful of components, by successive shortest paths.

Nodes are the sources, then the sinks. Potentials keep every reduced cost non-negative, so each
path is found by Dijkstra's algorithm, which rounding cannot send round a cycle.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._numerics.jit import allocating, hot, inlined
from skbayesmix._typing import Array

_NEGLIGIBLE_MASS = 1e-14  # mass that rounding leaves over must not travel at some enormous cost


class Network(NamedTuple):
    """The costs of a transportation problem, and a workspace that can be reused for others.

    The nodes are numbered with the sources first, so sink j is node ``n_sources + j``.
    """

    costs: Array  # (n_sources, n_sinks): of moving a unit of mass; not negative
    flows: Array  # (n_sources, n_sinks): the mass moved so far
    unmet: Array  # (n_nodes,): the supply or demand that is left
    potentials: Array  # (n_nodes,): the dual variables
    distances: Array  # (n_nodes,): from the current source, in reduced costs
    parents: Array  # (n_nodes,): the node before each on its shortest path
    is_visited: Array  # (n_nodes,): whether a node's distance is final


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
    """Relax the edges that leave ``node``, updating ``distances`` and ``parents`` in place.

    A source has an edge to every sink. A sink has an edge back to each source that sends it mass,
    with the negative of that cost.
    """
    costs, flows, _, potentials, distances, parents, is_visited = network
    n_sources = costs.shape[0]
    is_source = node < n_sources
    neighbours = range(n_sources, is_visited.size) if is_source else range(n_sources)
    for other in neighbours:
        if is_visited[other]:
            continue
        if is_source:
            cost = costs[node, other - n_sources]
        elif flows[other, node - n_sources] > _NEGLIGIBLE_MASS:
            cost = -costs[other, node - n_sources]
        else:
            continue
        distance = distances[node] + max(cost + potentials[node] - potentials[other], 0.0)
        if distance < distances[other]:
            distances[other] = distance
            parents[other] = node


@inlined
def _nearest_sink(network: Network, source: int) -> int:
    """Return the node of the sink with unmet demand that is nearest to ``source``, or -1 if none.

    This is Dijkstra's algorithm on the reduced costs. It leaves the path in ``network.parents``,
    and updates the potentials in place so that no reduced cost is negative.
    """
    costs, _, unmet, potentials, distances, _, is_visited = network
    n_sources = costs.shape[0]
    n_nodes = is_visited.size
    for node in range(n_nodes):
        distances[node] = np.inf
        is_visited[node] = False
    distances[source] = 0.0
    nearest = source
    while nearest < n_sources or unmet[nearest] <= _NEGLIGIBLE_MASS:
        is_visited[nearest] = True
        _relax(network, nearest)
        nearest = -1
        min_distance = np.inf
        for node in range(n_nodes):
            if not is_visited[node] and distances[node] < min_distance:
                nearest = node
                min_distance = distances[node]
        if nearest < 0:
            return nearest
    for node in range(n_nodes):
        potentials[node] += min(distances[node], distances[nearest])
    return nearest


@inlined
def _augment(network: Network, source: int, sink: int) -> None:
    """Send as much mass as possible along ``network.parents`` from ``source`` to ``sink``.

    The amount is limited by the supply, the demand, and each flow that the path reverses.
    ``flows`` and ``unmet`` are updated in place.
    """
    flows = network.flows
    unmet = network.unmet
    parents = network.parents
    n_sources = flows.shape[0]
    amount = min(unmet[source], unmet[sink])
    node = parents[sink]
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
    """Return the least cost of moving ``supplies`` (n_sources,) onto ``demands`` (n_sinks,).

    Both have the same sum. ``network.costs`` must be filled in, and the network's other arrays are
    overwritten. Each source in turn sends its mass along shortest paths until none is left.
    """
    costs = network.costs
    flows = network.flows
    unmet = network.unmet
    n_sources, n_sinks = costs.shape
    for node in range(unmet.size):
        unmet[node] = supplies[node] if node < n_sources else demands[node - n_sources]
        network.potentials[node] = 0.0
    for source in range(n_sources):
        for j in range(n_sinks):
            flows[source, j] = 0.0
    for source in range(n_sources):
        while unmet[source] > _NEGLIGIBLE_MASS:
            sink = _nearest_sink(network, source)
            if sink < 0:
                break
            _augment(network, source, sink)
    total = 0.0
    for source in range(n_sources):
        for j in range(n_sinks):
            flow = flows[source, j]
            total += flow * costs[source, j] if flow > _NEGLIGIBLE_MASS else 0.0
    return total
