"""Prepares a posterior for the general sampler: finds its modes, and makes its likelihood cheap.

A long column is replaced by the weighted nodes of a ``Compression``, and a long table by a
``Surrogate`` likelihood. Either must be accurate where the posterior's mass lies, while the modes
that show where it lies are found with the compressed rows. So the two are improved in turns.
"""

import numpy as np

from skbayesmix._inference.compression import Compression
from skbayesmix._inference.draws import Draws, from_states, thinned
from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._inference.plan import Plan
from skbayesmix._inference.runner import Schedule
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix._inference.search.tempered_runs import search_from_tempered_runs
from skbayesmix._inference.short_runs import run_short_chains
from skbayesmix._inference.starts import draw_starts
from skbayesmix._inference.surrogate.building import Surrogate, is_promising
from skbayesmix._inference.target import Problem

# The successive checks of compressed rows around the modes. Each has a number of random states, and
# the share of the compression's tolerance that the error there may reach. Rows that fail twice
# have a cusp, whose error lies in another bin at each state, so that a few states say little.
_COMPRESSION_CHECKS = ((4, 0.3), (4, 0.6), (16, 0.5), (32, 0.5), (32, 0.7), (32, 1.0))
# The draws of a finished run at which compressed rows are compared with all the rows.
_DRAWS_CHECKED = 8
# The factor by which each successive build of a surrogate likelihood tightens its error goals. The
# first build has states that lie too close together. The last is for errors with a heavy tail, as
# when a small component is now and then wide, which a few states seldom show.
_SURROGATE_STRICTNESSES = (1.4, 1.0, 1.5, 2.5, 20.0)
# The short chains on which a new surrogate likelihood is tried.
_TRIAL_SCHEDULE = Schedule(n_chains=4, n_warmup=12, n_draws=4, thin=5)
# The share of the surrogate's tolerance that its error may reach in that trial.
_TRIAL_MARGIN = 0.85


class PreparedPosterior:
    """A posterior with its modes, and with any cheaper likelihood that replaces that of all rows.

    Attributes
    ----------
    mode_search : ModeSearch
        The modes. Its problem has the compressed rows, if the rows are compressed.
    compression : Compression or None
        The bins of a single long column.
    surrogate : Surrogate or None
        The surrogate likelihood of a long table, if one is accurate and saves enough time.
    """

    def __init__(self, problem: Problem, plan: Plan, rng: np.random.Generator) -> None:
        """Compress the rows, search for modes and build a surrogate likelihood, as a plan says."""
        self._rng = rng
        self._n_jobs = plan.options.workers.n_jobs
        first_schedule = plan.options.schedules[0]
        self._n_iterations = first_schedule.n_chains * first_schedule.length

        n_components = plan.options.sizes
        assert n_components is not None
        if not isinstance(n_components, int):
            # The target leaves a constant out of each component's log prior. That constant matters
            # between numbers of components, so it is added to the log prior of each number.
            constants = np.arange(n_components.size) * problem.model.log_prior_constant()
            n_components = n_components + constants

        self.compression: Compression | None = None
        if plan.n_bins is not None:
            self.compression = Compression(problem, plan.n_bins)
            problem = self.compression.problem()
        self.mode_search = ModeSearch(problem, n_components, plan.search_effort, rng)

        self.surrogate: Surrogate | None = None
        self._remaining_strictnesses: list[float] = []  # one for each build that is still allowed
        if plan.may_try_surrogate:
            assert isinstance(n_components, int)
            if is_promising(problem, self.mode_search.target, n_components, self._n_iterations):
                self._remaining_strictnesses = list(_SURROGATE_STRICTNESSES)

        self.refine_compression_at_modes()
        if plan.makes_tempered_runs:
            best_mode = self.mode_search.modes()[0]
            search_from_tempered_runs(self.mode_search, self._n_jobs, rng)
            if self.mode_search.modes()[0] is not best_mode:
                self.refine_compression_at_modes()
        self.build_surrogate()

    @property
    def sampled(self) -> ModeSearch | Surrogate:
        """The object that holds the problem, the target and the modes that the chains use."""
        return self.mode_search if self.surrogate is None else self.surrogate

    def refine_compression_at_modes(self) -> None:
        """Refine any compressed rows until their likelihood is accurate around the heavy modes.

        Each refinement moves the modes a little, so the check is repeated at the new modes.
        """
        if self.compression is None:
            return
        for n_states, margin in _COMPRESSION_CHECKS:
            modes = self.mode_search.modes(only_heavy=True)
            states = draw_starts(self.mode_search.objective, modes, [self._rng] * n_states)
            was_refined = self.compression.refine(from_states(states), margin)
            if not was_refined:
                break
            self.mode_search.move_to(self.compression.problem())

    def refine_compression_at_draws(self, chains: list[Draws]) -> bool:
        """Compare any compressed rows with all the rows at some draws, and refine them if needed.

        Return whether the rows were refined, in which case the draws are not accurate enough.
        """
        if self.compression is None:
            return False
        if not self.compression.refine(thinned(chains, _DRAWS_CHECKED), 1.0, on_all_rows=True):
            return False
        # The next run will visit other states, so every bin is halved as well. Repeated failures
        # then end at the exact rows.
        self.compression.halve()
        self.mode_search.move_to(self.compression.problem())
        return True

    def build_surrogate(self) -> None:
        """Set ``surrogate`` to a surrogate likelihood that passes a trial run, or else to None.

        A surrogate needs a posterior with a single mode. It is rebuilt, to other error goals, after
        each failed trial, until the builds are used up or it no longer saves enough time. The trial
        is skipped if it would cost too much beside the run itself.
        """
        optimum = self.mode_search.only_mode() if self._remaining_strictnesses else None
        if optimum is None:
            self.surrogate = None
            return
        if self.surrogate is None or self.surrogate.top is not optimum:
            objective = self.mode_search.objective(optimum.n_components)
            self.surrogate = Surrogate(self.mode_search.problem, objective, optimum, self._rng)
        surrogate = self.surrogate
        while self._remaining_strictnesses:
            saves_time = surrogate.build(self._remaining_strictnesses.pop(0))
            if not saves_time:
                break
            if not surrogate.deserves_trial(self._n_iterations):
                return
            chains = run_short_chains(
                surrogate.problem, surrogate, _TRIAL_SCHEDULE, 1.0, self._n_jobs, self._rng
            )
            if surrogate.holds_for(chains, _TRIAL_MARGIN):
                return
        self.surrogate = None

    def surrogate_is_outdated(self) -> bool:
        """Return whether a surrogate is in use whose mode no longer holds all the mass."""
        return self.surrogate is not None and self.surrogate.top is not self.mode_search.only_mode()

    def surrogate_fails_at(self, chains: list[Draws]) -> bool:
        """Return whether a surrogate is in use whose error at the chains' draws is too large.

        If the error is small enough, its mean is taken off the draws' log-likelihoods in place.
        """
        return self.surrogate is not None and not self.surrogate.holds_for(chains, 1.0)

    def find_side_modes(self) -> list[Mode]:
        """Return the secondary modes near the sharp cusps of the heaviest mode.

        Any compressed rows are refined first, because coarse bins can hide such a mode or create a
        false one. No side modes are sought under a surrogate likelihood.
        """
        if self.surrogate is not None:
            return []
        if self.compression is not None:
            was_refined = False
            for states in self.mode_search.cusp_scan().states_to_check():
                if self.compression.refine(states, 1.0):
                    was_refined = True
            if was_refined:
                self.mode_search.move_to(self.compression.problem())
        return self.mode_search.cusp_scan().side_modes
