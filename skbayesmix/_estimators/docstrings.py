"""The parts of the estimators' docstrings that they have in common."""

import textwrap
from inspect import cleandoc
from typing import TypeVar

T = TypeVar("T", bound=type)

_SIZE_PRIOR = """
            With "auto", the prior on the number of components, empty ones included. Under
            "geometric" each is half as probable as the one before. An array has the probability of
            1, 2, ... components, in any unit, and its length replaces ``max_components``.
        max_components : int, default=10
            With "auto", the most components. A fit that reaches it warns."""
_PARTS = {
    "size_prior": _SIZE_PRIOR,
    "size": f"""
        n_components : int or "auto", default=2
            The number of components. "auto" infers it by reversible jump.
        n_components_prior : {{"geometric", "uniform"}} or array-like, default="geometric"\
{_SIZE_PRIOR}
        weight_concentration_prior : float, default=1.0
            The Dirichlet prior's parameter for each weight.
    """,
    "support": """
        support : {"auto", "data"} or (low, high), default="auto"
            The interval that each column lies in. "auto" is [0, 1], and for a column on another
            scale, the data's range padded by 5% on each side, with a warning. It refuses
            proportions with a few values outside [0, 1]. "data" takes the padded range always and
            quietly. The bounds are scalars, or have one value per column.
    """,
    "continuous": """
        resolution : float or array-like of shape (n_features,), optional
            The step to which the data was recorded; by default it is read from the data. Each
            value stands for an interval of this width. Zero means exact points.
    """,
    "weight_type": """
        weight_type : {"auto", "count", "sampling"}, default="auto"
            What ``sample_weight`` holds. Counts say how often each row occurs. Sampling weights
            say how much of a population each row stands for, in any unit: intervals and criteria
            then follow the size of the sample. "auto" takes whole numbers as counts and any others
            as sampling weights, and refuses large whole numbers that may be either.
    """,
    "compress": """
        compress : bool, default=True
            Whether MCMC may sample a surrogate for the likelihood of many rows, which is checked
            to give the exact log-likelihood within 0.01 for a single column, and within 0.1 for
            several.
    """,
    "schedule": """
        n_draws : int, default=1000
            The draws kept from each chain.
        n_warmup : int, default=500
            The iterations that each chain spends on tuning, before any draw.
        n_chains : int, default=4
            The number of chains. For a point estimate, the most optima that are refined; over
            four also buy a longer search.
        thin : int or "auto", default="auto"
            The iterations per kept draw. "auto" takes 1, and while the chains have not converged,
            runs them again with 3 and then 7: at most about eight times the work.
    """,
    "algorithm": """
        algorithm : {"mcmc", "em", "sem", "saem", "mcem", "ice"}, default="mcmc"
            All but "mcmc" give a maximum-likelihood point estimate, and ignore the priors.
        max_iter : int, default=2000
            The most iterations of a point estimate.
        tol : float, default=1e-7
            A point estimate stops when the log-likelihood per row has less than this left to gain.
    """,
    "running": """
        n_jobs : int, optional
            The number of chains to run at once, through joblib. It never changes the result.
        random_state : int, Generator or RandomState, optional
            The seed. By default it is drawn from NumPy's global generator.
        verbose : int, default=0
            Whether to show a progress bar.
    """,
    "support_": """
        support_ : ndarray of shape (2, n_features)
            The low and the high edge of each column.
    """,
    "resolution_": """
        resolution_ : ndarray of shape (n_features,)
            The resolution that was used: zero where the values are exact points.
    """,
    "inferred_": """
        n_components_posterior_ : ndarray
            With "auto": entry k is the probability of k components.
        n_components_trace_ : ndarray of shape (n_chains, n_draws)
            With "auto": the number of components in every draw.
    """,
    "fitted_": """
        weights_ : ndarray of shape (n_components,)
            Like every parameter, the posterior mean over ``best_chains_``. Components are ordered
            by their centre in the first column, and those that win no training row come last.
        posterior_ : dict of ndarray
            Relabelled draws of shape (chain, draw, ...), keyed by the parameters' names without
            the underscore. A point estimate has none.
        best_chains_ : ndarray of bool
            All chains of ``posterior_``, or if they stayed in different modes, those in the best.
        n_components_ : int
            The number of components. If inferred, it is the posterior mode, and the parameters and
            ``posterior_`` are conditional on it.
        labels_ : ndarray of shape (n_samples,)
            ``predict`` of the training rows.
        converged_ : bool
            For MCMC, whether R-hat is at most 1.05 and ESS at least 100. Of components that share
            one group of rows, the density is judged in place of the parameters, which may then
            be far from converged: ``summary`` marks them as twins.
        n_iter_ : int
            The iterations of one chain in all its runs, or of the best start.
        n_features_in_ : int
            The number of columns.
        feature_names_in_ : ndarray of str
            Their names, if X had any.
    """,
}


def documented(estimator: T) -> T:
    """Fill each ``%(name)s`` line of a class's docstring."""
    if estimator.__doc__:  # python -OO strips them
        parts = {name: textwrap.dedent(text).strip("\n") for name, text in _PARTS.items()}
        estimator.__doc__ = cleandoc(estimator.__doc__) % parts
    return estimator
