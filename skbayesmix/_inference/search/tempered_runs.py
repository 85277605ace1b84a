"""The search for further modes from the draws of short chains with a tempered likelihood.

Raising the likelihood to a power below one makes the valleys between modes shallow, so a chain can
cross to a mode that no partition of the rows has led to. The draws serve only as starts for EM.
"""

import numpy as np

from skbayesmix._inference.runner import Schedule
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix._inference.short_runs import run_short_chains
from skbayesmix._inference.starts import OVERDISPERSION

# The power to which the likelihood is raised.
_LIKELIHOOD_POWER = 0.3
# The tempered chains for a posterior that is known to have several modes.
_SCHEDULE = Schedule(n_chains=4, n_warmup=0, n_draws=8, thin=9)
# EM starts from only the last so many draws of each chain, unless a second mode shows.
_MIN_DRAWS_SEARCHED = 2


def search_from_tempered_runs(
    mode_search: ModeSearch, n_jobs: int | None, rng: np.random.Generator
) -> None:
    """Run tempered chains from the known modes, and add the optima near their draws to the search.

    More chains are run, and more of their draws are used, if the posterior has several modes. In
    that case the lines through the heaviest modes are searched too.
    """
    if mode_search.has_several_modes():
        n_chains = _SCHEDULE.n_chains
    elif mode_search.has_several_optima():
        n_chains = 2
    else:
        n_chains = 1
    problem = mode_search.problem
    chains = run_short_chains(
        problem._replace(power=_LIKELIHOOD_POWER * problem.power),
        mode_search,
        _SCHEDULE._replace(n_chains=n_chains),
        OVERDISPERSION,
        n_jobs,
        rng,
    )
    for n_searched in range(1, _SCHEDULE.n_draws + 1):
        mode_search.search_from(draws.state(_SCHEDULE.n_draws - n_searched) for draws in chains)
        if n_searched >= _MIN_DRAWS_SEARCHED and not mode_search.has_several_modes():
            break
    if mode_search.has_several_modes():
        mode_search.search_along_lines()
