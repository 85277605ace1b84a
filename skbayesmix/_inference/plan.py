"""The choice of algorithms for a problem.

Every threshold that switches from one algorithm to another is here, with its reason. A threshold
changes how long a fit takes, but never the posterior that the fit samples.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from skbayesmix._inference.optimize.modes import MAX_DENSE_DIMENSION
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.target import Problem
from skbayesmix._model.rows import are_whole
from skbayesmix._typing import Array

# The collapsed sampler keeps a label for each counted row. Equal rows therefore stay merged if
# there are more rows than the first number, and more than the second for each distinct row.
_MANY_ROWS = 2000
_MANY_REPEATS = 4
# With fewer rows for each parameter, the draws under a surrogate likelihood predict far worse than
# the collapsed sampler's classes do.
_ROWS_PER_PARAMETER = 10
# The number of classes that is assumed when memory is shared out before that number is known.
_USUAL_CLASSES = 20
# The draws that are kept for prediction hold at most so many numbers together, unless that would
# leave fewer draws than the second number.
_MOST_PREDICTION_NUMBERS = 1e7
_ALWAYS_AFFORDED_DRAWS = 16
# The draws that predict a typical row, times the training rows. The spread of a prediction falls as
# one over the root of the training rows, so this product keeps the Monte Carlo error about level.
_FIRST_DRAWS_TIMES_ROWS = 4e6
# The lower limits of those draws. A single column is interpolated, so more draws cost it little.
_FEWEST_FIRST_DRAWS_OF_COLUMN = 64
_FEWEST_FIRST_DRAWS_OF_TABLE = 4


class Sampler(Enum):
    """The samplers among which a plan chooses."""

    GENERAL = auto()  # draws the parameters of any model; see ``sampling``
    COLLAPSED = auto()  # draws a label for each row of a conjugate family; see ``collapsed``
    MERGED_PROCESS = auto()  # a Dirichlet process on merged rows, with counts in place of labels
    SURROGATE_OR_COLLAPSED = auto()  # the general sampler if a surrogate likelihood is found


@dataclass(frozen=True)
class SamplingOptions:
    """What an estimator asks of the sampling, whatever the rows are."""

    # The number of components; or the log prior of each number from zero, of shape (max + 1,); or
    # None for a Dirichlet process.
    sizes: int | Array | None
    # The first run, and the longer runs that follow while the chains have not converged.
    schedules: tuple[Schedule, ...]
    workers: Workers
    may_compress: bool  # whether a compressed likelihood may replace that of all the rows
    may_collapse: bool = False  # whether the model is one conjugate family with Dirichlet weights


@dataclass(frozen=True)
class Plan:
    """The algorithms that were chosen for one problem."""

    options: SamplingOptions
    sampler: Sampler
    n_collapsed_draws: int  # the states that a collapsed sampler keeps for prediction


def make_plan(problem: Problem, options: SamplingOptions) -> Plan:
    """Return the plan that samples a problem's posterior soonest."""
    n_classes = options.sizes if isinstance(options.sizes, int) else _USUAL_CLASSES
    return Plan(
        options=options,
        sampler=_choose_sampler(problem, options),
        n_collapsed_draws=count_prediction_draws(problem, n_classes),
    )


def _choose_sampler(problem: Problem, options: SamplingOptions) -> Sampler:
    """Return the general sampler, unless the model is conjugate and has very many parameters.

    An unknown number of components counts as very many parameters.
    """
    if not options.may_collapse:
        return Sampler.GENERAL
    counts = problem.rows.counts
    rows_repeat = counts.sum() > max(_MANY_ROWS, _MANY_REPEATS * counts.size)
    if options.sizes is None:
        return Sampler.MERGED_PROCESS if rows_repeat else Sampler.COLLAPSED
    dimension = problem.model.dimension(options.sizes) if isinstance(options.sizes, int) else np.inf
    if dimension <= MAX_DENSE_DIMENSION or rows_repeat or not are_whole(counts):
        return Sampler.GENERAL
    if options.may_compress and counts.sum() >= _ROWS_PER_PARAMETER * dimension:
        return Sampler.SURROGATE_OR_COLLAPSED
    return Sampler.COLLAPSED


def count_prediction_draws(problem: Problem, n_components: int) -> int:
    """Return how many draws a fitted mixture keeps for its predictions."""
    most = min(family.most_prediction_draws for family in problem.model.families)
    affordable = _MOST_PREDICTION_NUMBERS / problem.model.dimension(n_components)
    return int(min(most, max(_ALWAYS_AFFORDED_DRAWS, affordable)))


def count_first_draws(problem: Problem) -> int:
    """Return how many of the kept draws suffice to predict a typical row."""
    is_one_column = problem.rows.values.column is not None
    fewest = _FEWEST_FIRST_DRAWS_OF_COLUMN if is_one_column else _FEWEST_FIRST_DRAWS_OF_TABLE
    return int(max(_FIRST_DRAWS_TIMES_ROWS / problem.rows.counts.sum(), fewest))
