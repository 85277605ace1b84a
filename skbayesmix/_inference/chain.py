"""A chain of the general sampler, with its staged warm-up.

After each stage the chain refits its normal approximation and chooses its repeats anew. Nothing
adapts once warm-up has ended, so the draws come from one fixed Markov kernel.
"""

import numpy as np

from skbayesmix._inference.draws import Draws, concatenate, empty_draws
from skbayesmix._inference.model import State
from skbayesmix._inference.moves.approximation import NO_APPROXIMATION, Approximation
from skbayesmix._inference.moves.iteration import N_MOVES, Tuning, iterate
from skbayesmix._inference.moves.random_walk import first_steps
from skbayesmix._inference.moves.reversible_jump import Jumps, compile_jumps
from skbayesmix._inference.runner import Chain, Schedule
from skbayesmix._inference.target import Problem, Target
from skbayesmix._inference.warmup.covariance import refit
from skbayesmix._inference.warmup.repeats import Costs, choose_repeats, first_repeats
from skbayesmix._inference.workspace import new_workspace
from skbayesmix._typing import Array

_STAGE_ENDS = (0.2, 0.5, 1.0)  # as shares of the warm-up
_FIRST_STEP = 0.7  # bold, since Laplace's approximation is often good already
_FEWEST_TO_LEARN_FROM = 16
_SETTLING = 8  # the first of this many parts of a stage's draws is not learned from


class GeneralChain(Chain):
    """Gibbs sweeps, marginal moves and jumps.

    ``approximations`` holds a normal approximation for some numbers of components.
    """

    def __init__(
        self,
        problem: Problem,
        costs: Costs,
        state: State,
        approximations: dict[int, Approximation],
        jumps: Jumps | None,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(schedule)
        if jumps and any(family.log_prior_constant() for family in problem.model.families):
            raise TypeError("Jumps need families whose score_prior is normalised.")
        self.costs, self.state, self.jumps, self.rng = costs, state, jumps, rng
        self.approximations = dict(approximations)
        self.capacity = max(state.n_components, jumps.max_components if jumps else 0)
        self.approximation = approximations.get(state.n_components, NO_APPROXIMATION)
        information = problem.model.shared_information(problem.power * problem.rows.counts.sum())
        repeats = first_repeats(self.costs, self.approximation)
        self._begin_stage(repeats, np.full(N_MOVES, _FIRST_STEP), first_steps(information))
        self.stage_ends = [round(share * schedule.n_warmup) for share in _STAGE_ENDS]
        self.window: list[Draws] = []

    def _begin_stage(self, repeats: Array, steps: Array, walk_steps: Array) -> None:
        self.tuning = Tuning(
            repeats=repeats,
            steps=steps,
            walk_steps=walk_steps,
            adapting=self.done < self.schedule.n_warmup,
            runs=np.zeros(N_MOVES),
            squared_distances=np.zeros((N_MOVES, self.approximation.centre.size)),
        )

    def advance(self, target: Target, most: int) -> tuple[Draws, ...]:
        """Run up to ``most`` iterations, stopping at the end of a stage of warm-up."""
        adapting = self.tuning.adapting
        if adapting:
            stage_end = next(end for end in self.stage_ends if end > self.done)
            first, stop = self.done, min(self.done + most, stage_end)
            thin = 1 if self.approximations else stage_end + 1  # with nothing to refit, keep none
        else:
            first = self.done - self.schedule.n_warmup
            stop, thin = first + most, self.schedule.thin
        if self.scratch is None:
            work = new_workspace(target.model, self.capacity, self.approximation.centre.size)
            self.scratch = work, compile_jumps(self.jumps, target)
            work.current.load(self.state)
        work, jumps = self.scratch
        draws = empty_draws(stop // thin - first // thin, self.capacity, self.state)
        iterate(
            target,
            work,
            self.approximation,
            self.tuning,
            jumps,
            (first, stop, thin),
            draws,
            self.rng,
        )
        self.state, self.done = work.current.state(), self.done + stop - first
        if not adapting:
            return (draws,)
        if draws.size:
            self.window.append(draws)
        if self.done == stage_end:
            self._learn()
        return ()

    def _learn(self) -> None:
        repeats = self.tuning.repeats
        if self.window:
            draws, self.window = concatenate(self.window), []
            usual = int(np.bincount(draws.n_components).argmax())
            draws = draws.take(draws.n_components == usual)
            if usual != self.approximation.n_components:
                self.approximation = self.approximations.get(usual, NO_APPROXIMATION)
                self.scratch = None  # its vectors have the old dimension
                repeats = first_repeats(self.costs, self.approximation)
            elif draws.size >= _FEWEST_TO_LEARN_FROM:
                vectors = draws.vectors()[draws.size // _SETTLING :]
                self.approximation = self.approximations[usual] = refit(self.approximation, vectors)
                final = self.done == self.schedule.n_warmup
                repeats = choose_repeats(self.costs, self.approximation, self.tuning, final)
        self._begin_stage(repeats, self.tuning.steps, self.tuning.walk_steps)
