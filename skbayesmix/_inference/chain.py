"""A chain of the general sampler, which runs ``kernels.iteration.iterate`` in short calls."""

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

# A chain keeps its workspace while other chains run if the number of rows and parameters, times the
# number of components, is below this. Such a workspace takes little memory, but time to build.
_SMALL_WORKSPACE = 20_000
# Without regions, warm-up only fits small proposals to its draws, and keeps at most so many.
_MOST_WARMUP_DRAWS = 256


class GeneralChain(Chain):
    """A chain of Gibbs sweeps, joint updates, mode jumps and reversible jumps.

    Parameters
    ----------
    state : State
        The start, and afterwards the latest state.
    regions : Regions
        The normal approximations of the modes. Warm-up replaces them after each stage.
    tuning : Tuning
        The repeats and step sizes of the moves. Warm-up replaces it after each stage.
    jumps : Jumps or None
        The reversible jumps, or None if the number of components is fixed.
    schedule : Schedule
        The length of the run.
    rng : Generator
        This chain's own source of random numbers.
    """

    def __init__(
        self,
        state: State,
        regions: Regions,
        tuning: Tuning,
        jumps: Jumps | None,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        """Set up a chain that has run no iteration yet."""
        super().__init__(schedule)
        self.state = state
        self.regions = regions
        self.tuning = tuning
        self.jumps = jumps
        self.rng = rng
        self.capacity = jumps.max_components if jumps else state.n_components

    def is_small(self, target: Target) -> bool:
        """Return whether the workspace is small enough to keep while other chains run."""
        return self.capacity * (target.counts.size + self.state.theta.shape[1]) < _SMALL_WORKSPACE

    def advance(self, target: Target, most: int) -> tuple[Draws, ...]:
        """Run up to ``most`` iterations, and return a tuple of the kept draws, or an empty tuple.

        A call never runs past the end of warm-up. Warm-up keeps the draws that adaptation needs.
        """
        n_warmup = self.schedule.n_warmup
        self.tuning.adapting = self.done < n_warmup
        if self.tuning.adapting:
            first = self.done
            stop = min(self.done + most, n_warmup)
            thin = 1 if self.regions.members else 1 + n_warmup // _MOST_WARMUP_DRAWS
        else:
            first = self.done - n_warmup
            stop = first + most
            thin = self.schedule.thin
        if self.scratch is None:
            work = new_workspace(target.model, self.capacity, self.regions.dimension)
            work.current.load(self.state)
            self.scratch = (work, compile_jumps(self.jumps, target))
        work, jumps = self.scratch
        draws = empty_draws(stop // thin - first // thin, self.capacity, self.state)
        span = (first, stop, thin)
        # A lookup table that needs quadrature costs as much as a hundred others, so the pace so far
        # does not bound the time of this call.
        may_be_long = self.done > 0 and any(group.table_size for group in target.model.groups)
        arguments = (target, work, self.regions, self.tuning, jumps, span, draws, self.rng)
        interruptibly(may_be_long, iterate, *arguments)
        self.state = work.current.state()
        self.done += stop - first
        return (draws,) if draws.size else ()
