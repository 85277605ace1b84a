"""Each block of a model as a model of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws, make_draws
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Encoded
from skbayesmix._typing import Array


class Block(NamedTuple):
    """One block with its rows, and the places of its parameters."""

    model: Model
    rows: Encoded
    group: int
    number: int  # in its group
    shared_in_group: Array
    theta: Array  # in a component of the whole model
    shared: Array  # in the whole model

    def of_component(self, states: Draws, k: int) -> Draws:
        """Return its parameters in one component, as states of its own model."""
        theta = states.theta[:, k : k + 1, self.theta]
        return make_draws(np.zeros((states.size, 1, 1)), theta, states.shared[:, self.shared])


def each_block(model: Model, Z: Encoded) -> Iterator[Block]:
    """Yield the blocks of all groups."""
    places = model.split(np.arange(model.n_parameters), np.arange(model.initial_shared().size))
    for g, (family, (theta, shared)) in enumerate(zip(model.families, places, strict=True)):
        for j, own_theta in enumerate(theta):
            alone, values = family.block_alone(j, Z.groups[g])
            rows, own = Encoded((values,), Z.covariates), family.shared_places(j)
            yield Block(Model((Group(alone),)), rows, g, j, own, own_theta, shared.ravel()[own])
