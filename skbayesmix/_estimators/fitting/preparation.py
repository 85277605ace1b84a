"""The values that pass between the stages of a fit, up to the problem that the engine takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skbayesmix._data.encoder import Encoder
from skbayesmix._data.table import Table
from skbayesmix._data.training import TrainingRows
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.base import Family
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Encoded, Rows
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._results.constants import Constants
from skbayesmix._typing import Array


@dataclass(frozen=True)
class RowsOfClass:
    """Some rows of a table, with what was learned from all its rows.

    A classifier passes this as X to the mixture of each class, so that their densities can be
    compared. The encoder travels with the rows, so a clone of the mixture remembers none of it.
    """

    table: Table
    encoder: Encoder
    constant_columns: Array  # the positions of the columns that are constant in all the rows


class ModelOfRows(NamedTuple):
    """A model of the table's columns, and the distinct training rows as that model encodes them."""

    model: Model
    rows: Rows
    fits_constant_columns: bool = False  # whether a constant column is evidence like any other
    coefficient_labels: tuple[str, ...] = ()  # what each entry of ``coef`` is, with covariates

    @classmethod
    def of_one_family(cls, family: Family, rows: Rows, concentration: float) -> "ModelOfRows":
        """Return the model of one family over all columns, given rows that the family encoded."""
        model = Model((Group(family),), DirichletWeights(concentration))
        no_covariates = np.empty((rows.counts.size, 0))
        return cls(model, Rows(Encoded((rows.values,), no_covariates), rows.counts))


@dataclass(frozen=True)
class PreparedFit:
    """Everything that a fit learns before it samples. None of it depends on ``n_components``.

    A search therefore prepares one fit, and passes it as X to each of its candidates.
    """

    table: Table
    sample_weight: Array | None  # (n_rows,), checked
    training: TrainingRows  # with the values as the encoder gives them
    encoder: Encoder
    problem: Problem  # of the columns that vary
    constants: Constants | None
    coefficient_labels: tuple[str, ...]
