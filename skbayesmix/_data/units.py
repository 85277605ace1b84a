"""How each column was recorded: its rounding step, and the edges of its support."""

from typing import NamedTuple

import numpy as np

from skbayesmix._model.families.base import ContinuousFamily
from skbayesmix._model.families.common.bounded import BoundedFamily
from skbayesmix._model.model import Group
from skbayesmix._typing import Array


class Units(NamedTuple):
    """How each column was recorded. NaN stands for what a family is yet to read from the rows."""

    resolution: Array  # (n_features,): the rounding step, or zero for exact values and for levels
    support: Array  # (2, n_features): the low and the high edge, infinite where there is none
    edge_widths: Array  # (2, n_features): the interval that a value on an edge stands for

    @classmethod
    def unknown(cls, n_features: int) -> "Units":
        """Return new arrays for unbounded columns whose resolution is yet to be read."""
        return cls(
            resolution=np.full(n_features, np.nan),
            support=np.tile([[-np.inf], [np.inf]], n_features),
            edge_widths=np.full((2, n_features), np.nan),
        )

    def completed_by(self, groups: tuple[Group, ...]) -> "Units":
        """Return these units with what the groups' families have learned of their columns."""
        resolution = np.zeros_like(self.resolution)
        support = self.support.copy()
        edge_widths = self.edge_widths.copy()
        for family, columns, _ in groups:
            if isinstance(family, ContinuousFamily):
                resolution[columns] = family.resolution
            if isinstance(family, BoundedFamily):
                support[:, columns] = family.support
                edge_widths[:, columns] = family.edge_widths
        return Units(resolution, support, edge_widths)
