"""A chain of the general sampler."""

import numpy as np

from skbayesmix._inference.draws import Draws, empty_draws
from skbayesmix._inference.kernels.iteration import Tuning, iterate
from skbayesmix._inference.kernels.regions import Regions
from skbayesmix._inference.kernels.reversible_jump import Jumps, compile_jumps
from skbayesmix._inference.runner import Chain, Schedule
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import new_workspace
from skbayesmix._model.model import State
from skbayesmix._numerics.waiting import interruptibly

_SMALL_WORKSPACE = 20_000  # rows and parameters, times components
_DRAWS_FOR_BLOCKS = 256  # the most of a warm-up that has no regions


class GeneralChain(Chain):
    """Gibbs sweeps, marginal moves, leaps and jumps. Warm-up replaces its regions and tuning."""

    def __init__(
        self,
        state: State,
        regions: Regions,
        tuning: Tuning,
        jumps: Jumps | None,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(schedule)
        self.state, self.regions, self.tuning = state, regions, tuning
        self.jumps, self.rng = jumps, rng
        self.capacity = jumps.max_components if jumps else state.n_components

    def is_small(self, target: Target) -> bool:
        """Tell whether a workspace is slower to build than it is large."""
        return self.capacity * (target.counts.size + self.state.theta.shape[1]) < _SMALL_WORKSPACE

    def advance(self, target: Target, most: int) -> tuple[Draws, ...]:
        """Run up to ``most`` iterations. Warm-up returns only as many draws as it needs."""
        n_warmup = self.schedule.n_warmup
        self.tuning.adapting = self.done < n_warmup
        if self.tuning.adapting:
            first, stop = self.done, min(self.done + most, n_warmup)
            thin = 1 if self.regions.members else 1 + n_warmup // _DRAWS_FOR_BLOCKS
        else:
            first = self.done - n_warmup
            stop, thin = first + most, self.schedule.thin
        if self.scratch is None:
            work = new_workspace(target.model, self.capacity, self.regions.dimension)
            self.scratch = work, compile_jumps(self.jumps, target)
            work.current.load(self.state)
        work, jumps = self.scratch
        draws = empty_draws(stop // thin - first // thin, self.capacity, self.state)
        span = (first, stop, thin)
        # A table that needs quadrature costs a hundred others, so the pace so far proves nothing.
        may_be_long = self.done > 0 and any(group.table_size for group in target.model.groups)
        arguments = (target, work, self.regions, self.tuning, jumps, span, draws, self.rng)
        interruptibly(may_be_long, iterate, *arguments)
        self.state, self.done = work.current.state(), self.done + stop - first
        return (draws,) if draws.size else ()
