"""Splits a model into its blocks of parameters, each of which becomes a model by itself."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws, make_draws
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Encoded
from skbayesmix._typing import Array


class Block(NamedTuple):
    """One block of a model, with its columns and the positions of its parameters."""

    model: Model  # a model of this block alone
    rows: Encoded  # the block's columns of the rows
    group: int  # the index of the block's group in the whole model
    number: int  # the index of the block in its group
    shared_in_group: Array  # the positions of its shared parameters among those of its group
    theta: Array  # (block_size,): its positions in one component's ``theta`` in the whole model
    shared: Array  # the positions of its shared parameters in the whole model's ``shared``

    def of_component(self, states: Draws, k: int) -> Draws:
        """Extract this block's parameters in component ``k`` from states of the whole model.

        The results are one-component states of the block's own model.
        """
        logits = np.zeros((states.size, 1, 1))
        theta = states.theta[:, k : k + 1, self.theta]
        return make_draws(logits, theta, states.shared[:, self.shared])


def each_block(model: Model, Z: Encoded) -> Iterator[Block]:
    """Yield every block of every group of a model, with its columns of the encoded rows ``Z``."""
    positions = model.split(np.arange(model.n_parameters), np.arange(model.initial_shared().size))
    for g, (theta_positions, shared_positions) in enumerate(positions):
        family = model.families[g]
        for j, block_positions in enumerate(theta_positions):
            block_family, values = family.block_alone(j, Z.groups[g])
            shared_in_group = family.shared_indices(j)
            yield Block(
                model=Model((Group(block_family),)),
                rows=Encoded((values,), Z.covariates),
                group=g,
                number=j,
                shared_in_group=shared_in_group,
                theta=block_positions,
                shared=shared_positions.ravel()[shared_in_group],
            )
