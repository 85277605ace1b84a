"""The choice of algorithms for a problem.

Every threshold that switches from one algorithm to another is here, with its reason. A threshold
changes how long a fit takes, but never the posterior that the fit samples.

A choice that the problem alone decides is a field of ``Plan``. A choice that is made later, or
outside the samplers, is a constant or a small function here. Constants that tune a single algorithm
stay with that algorithm. This module imports none of the algorithms, so that each of them can
import it.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.target import Problem
from skbayesmix._model.rows import are_whole
from skbayesmix._typing import Array

# --- Dense linear algebra ---

# Beyond this many parameters a dense covariance or Hessian costs more than it gives. The Gibbs
# sweep then runs without joint updates, and modes are found by EM in place of BFGS.
MAX_DENSE_DIMENSION = 200
# A joint update makes all of the families' tables anew, so it is not used if that takes longer than
# so many nanoseconds.
_MAX_TABLE_COST = 800e3
# The posterior of a single component is a product over its blocks. From so many blocks on, the
# Gibbs sweep, which moves each block by itself, runs without joint updates.
_MANY_BLOCKS = 4

# --- The optional kernels ---

# With fewer parameters there are no slow axes, since a step in all parameters does as well.
FEWEST_PARAMETERS_FOR_SLOW_AXES = 48
# An axis is slow if its variance is at least so many times its variance given the allocations.
LEAST_INFLATION_OF_SLOW_AXIS = 4.0
# Larger blocks take only Langevin steps, as few of their independent proposals would be accepted.
LARGEST_INDEPENDENCE_BLOCK = 4
# The fewest draws to which an independence proposal is fitted.
FEWEST_PROPOSAL_DRAWS = 60

# --- The collapsed sampler ---

# The collapsed sampler keeps a label for each counted row. Equal rows therefore stay merged if
# there are more rows than the first number, and more than the second for each distinct row.
_MANY_ROWS = 2000
_MANY_REPEATS = 4
# With fewer rows for each parameter, the draws under a surrogate likelihood predict far worse than
# the collapsed sampler's classes do.
_ROWS_PER_PARAMETER = 10

# --- Compression of a single column ---

# A column is compressed if it has more distinct values than this. Its nodes, two for each bin, grow
# to a few hundred as they are refined, so a shorter column would gain little.
_MAX_UNCOMPRESSED_ROWS = 600
# The bins with which a compression starts.
_N_BINS = 48
# The same if the number of components is inferred. Reversible jumps visit narrow components that
# none of the modes has, and at which the bins have therefore not been checked.
_N_BINS_WITH_JUMPS = 80
# A column with more distinct values than this is *long*. Where a rough check will do, very fine
# nodes replace its rows, since those nodes are then far fewer than the rows.
LONG_COLUMN = 65_536

# --- The surrogate likelihood of a long table ---

# A pass over all rows that takes fewer nanoseconds than this is not worth replacing.
MIN_PASS_COST = 15e3
# A surrogate is used only if an evaluation costs at most this share of one on all rows.
MAX_COST_SHARE = 0.7
# A trial run is made only if checking it costs less than this share of the real run.
TRIAL_SHARE = 0.5
# The likelihood is maximised on the surrogate only if every component has so many rows. A smaller
# component may become degenerate, and the surrogate does not hold there. With a remainder, each
# parameter needs the information of so many rows too.
MIN_ROWS_FOR_MAXIMUM = 15
# With more free parameters than this, the surrogate has no remainder, whose matrix is dense.
MAX_REMAINDER_DIMENSION = 1000
# A column with at most so many distinct values in a component keeps them as its nodes.
MAX_UNBINNED_VALUES = 32
# A block with more parameters than this keeps all its rows, since its expansion is a dense matrix.
MAX_SAMPLED_PARAMETERS = 1000
# A component with so many rows varies little between draws. Its slightest memberships are
# then kept, and fewer draws check the surrogate.
STEADY_ROWS = 500

# --- The mode search ---

# The search makes dozens of EM runs, so it takes a subsample of about this size from more distinct
# rows than this. Only the best optima are then optimised on all the rows.
MAX_SEARCHED_ROWS = 4000
# The effort of the search before the chains run, which multiplies its random guesses and repairs.
_SEARCH_EFFORT = 2
# The search for a point estimate gets one unit of effort for so many of the runs that the user asks
# for, so that more runs also buy a longer search.
_RUNS_PER_EFFORT = 4

# --- The draws that are kept for prediction ---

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
    workers: Workers  # the number of parallel jobs, and whether progress is shown
    may_compress: bool  # whether a compressed likelihood may replace that of all the rows
    may_collapse: bool = False  # whether the model is one conjugate family with Dirichlet weights


@dataclass(frozen=True)
class Plan:
    """The algorithms that were chosen for one problem."""

    options: SamplingOptions
    sampler: Sampler
    n_collapsed_draws: int  # the states that a collapsed sampler keeps for prediction

    # The other fields concern the general sampler.
    n_bins: int | None  # the first bins of a compressed column, or None if no column is compressed
    may_try_surrogate: bool  # whether to build a surrogate likelihood, if its costs look promising
    search_effort: int  # multiplies the number of EM runs in the mode search
    makes_tempered_runs: bool  # whether the mode search goes on from tempered chains


def make_plan(problem: Problem, options: SamplingOptions) -> Plan:
    """Return the plan that samples a problem's posterior soonest."""
    n_classes = options.sizes if isinstance(options.sizes, int) else _USUAL_CLASSES
    return Plan(
        options=options,
        sampler=_choose_sampler(problem, options),
        n_collapsed_draws=count_prediction_draws(problem, n_classes),
        n_bins=_choose_bins(problem, options),
        may_try_surrogate=_may_try_surrogate(problem, options),
        search_effort=_SEARCH_EFFORT,
        makes_tempered_runs=_makes_tempered_runs(problem, options),
    )


def _is_one_column(problem: Problem) -> bool:
    """Return whether a problem's rows are a single column of numbers, with no covariates."""
    return problem.rows.values.column is not None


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
    if affords_dense_matrices(dimension) or rows_repeat or not are_whole(counts):
        return Sampler.GENERAL
    if options.may_compress and counts.sum() >= _ROWS_PER_PARAMETER * dimension:
        return Sampler.SURROGATE_OR_COLLAPSED
    return Sampler.COLLAPSED


def _choose_bins(problem: Problem, options: SamplingOptions) -> int | None:
    """Return the number of bins into which a long single column is compressed, or else None."""
    is_long = problem.rows.counts.size > _MAX_UNCOMPRESSED_ROWS
    if not (options.may_compress and _is_one_column(problem) and is_long):
        return None
    return _N_BINS if isinstance(options.sizes, int) else _N_BINS_WITH_JUMPS


def _may_try_surrogate(problem: Problem, options: SamplingOptions) -> bool:
    """Return whether a surrogate likelihood could serve a problem, whatever it would cost.

    A surrogate is built around one mode, so the number of components must be fixed. A single
    column is compressed into bins instead.
    """
    return options.may_compress and isinstance(options.sizes, int) and not _is_one_column(problem)


def _makes_tempered_runs(problem: Problem, options: SamplingOptions) -> bool:
    """Return whether the mode search should go on from short chains with a tempered likelihood.

    A single component needs no such search. In a table of many rows, the valleys between modes are
    too deep for a tempered chain to cross.
    """
    if isinstance(options.sizes, int) and options.sizes == 1:
        return False
    return _is_one_column(problem) or searches_all_rows(problem)


def searches_all_rows(problem: Problem) -> bool:
    """Return whether the search's short EM runs use all of a problem's rows, and no subsample."""
    return problem.rows.counts.size <= MAX_SEARCHED_ROWS


def choose_point_search_effort(n_runs: int) -> int:
    """Return the effort of the search that finds starts for ``n_runs`` runs of an EM variant."""
    return math.ceil(n_runs / _RUNS_PER_EFFORT)


def affords_dense_matrices(dimension: float) -> bool:
    """Return whether a dense covariance or Hessian of ``dimension`` parameters repays its cost."""
    return dimension <= MAX_DENSE_DIMENSION


def affords_joint_updates(dimension: int, table_cost: float) -> bool:
    """Return whether updates of all parameters at once, from a normal approximation, are cheap.

    ``table_cost`` is the nanoseconds that the families need after their shared parameters change.
    """
    return affords_dense_matrices(dimension) and table_cost <= _MAX_TABLE_COST


def sweep_suffices(n_components: int, n_blocks: int, has_random_walks: bool) -> bool:
    """Return whether the Gibbs sweep mixes so well that joint updates would add nothing.

    That holds for one component with many blocks of parameters, unless some shared parameters
    have only a random walk to move them.
    """
    return n_components == 1 and n_blocks >= _MANY_BLOCKS and not has_random_walks


def count_prediction_draws(problem: Problem, n_components: int) -> int:
    """Return how many draws a fitted mixture keeps for its predictions."""
    families_limit = min(family.max_prediction_draws for family in problem.model.families)
    affordable = _MOST_PREDICTION_NUMBERS / problem.model.dimension(n_components)
    return int(min(families_limit, max(_ALWAYS_AFFORDED_DRAWS, affordable)))


def count_first_draws(problem: Problem) -> int:
    """Return how many of the kept draws suffice to predict a typical row."""
    if _is_one_column(problem):
        fewest = _FEWEST_FIRST_DRAWS_OF_COLUMN
    else:
        fewest = _FEWEST_FIRST_DRAWS_OF_TABLE
    return int(max(_FIRST_DRAWS_TIMES_ROWS / problem.rows.counts.sum(), fewest))
