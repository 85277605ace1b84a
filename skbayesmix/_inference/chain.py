"""A chain of the shared sampler, with its staged warm-up."""

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.draws import Draws, concatenate, empty_draws
from skbayesmix._inference.iteration import Plan, iterate
from skbayesmix._inference.jumps import Jumps
from skbayesmix._inference.marginal import NO_PROPOSAL, Proposal
from skbayesmix._inference.runner import Chain, Schedule
from skbayesmix._inference.target import Problem, Target
from skbayesmix._inference.tuning import (
    choose_repeats,
    estimate_costs,
    first_repeats,
    refit_proposal,
)
from skbayesmix._typing import Array

_STAGE_ENDS = (0.2, 0.5, 1.0)  # as shares of the warm-up
_FEWEST_TO_LEARN_FROM = 16


class SharedChain(Chain):
    """Gibbs sweeps, marginal moves and jumps. All tuning freezes when warm-up ends.

    ``proposals`` holds a normal picture of the posterior for some numbers of components.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        proposals: dict[int, Proposal],
        jumps: Jumps | None,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(schedule)
        self.state, self.proposals, self.jumps, self.rng = state, dict(proposals), jumps, rng
        self.width = max(state.log_weights.size, jumps.max_components if jumps else 0)
        self.costs = estimate_costs(problem, state)
        self.proposal = proposals.get(state.log_weights.size, NO_PROPOSAL)
        self.plan = self._new_plan(first_repeats(self.costs, self.proposal), np.full(3, 0.7))
        first_step = min(1.0, 10 / np.sqrt(1 + problem.rows.counts.sum()))
        # Families without a table compile no code for shared parameters.
        self.shared_steps = np.full_like(state.shared, first_step) if self.costs.has_table else None
        self.stage_ends = [round(share * schedule.n_warmup) for share in _STAGE_ENDS]
        self.window: list[Draws] = []

    def _new_plan(self, repeats: Array, steps: Array) -> Plan:
        adapting = self.done < self.schedule.n_warmup
        return Plan(repeats, steps, adapting, np.zeros(3), np.zeros((3, self.proposal.centre.size)))

    def advance(self, data: Target, most: int) -> tuple[Draws, ...]:
        """Run up to ``most`` iterations, stopping at the end of a stage of warm-up."""
        if not self.plan.adapting:
            first = self.done - self.schedule.n_warmup
            return (self._run(data, first, first + most, self.schedule.thin),)
        stage_end = next(end for end in self.stage_ends if end > self.done)
        stop = min(self.done + most, stage_end)
        draws = self._run(data, self.done, stop, 1 if self.proposals else stage_end + 1)
        if draws.size:
            self.window.append(draws)
        if self.done == stage_end:
            self._learn()
        return ()

    def _run(self, target: Target, first: int, stop: int, thin: int) -> Draws:
        size = stop // thin - first // thin
        draws = empty_draws(size, self.width, self.state.theta.shape[1:], self.state.shared)
        has_gradient = None if self.costs.has_table else True
        tuning = (self.proposal, self.plan, self.shared_steps, self.jumps, has_gradient)
        self.state = iterate(target, self.state, *tuning, (first, stop, thin), draws, self.rng)
        self.done += stop - first
        return draws

    def _learn(self) -> None:
        repeats = self.plan.repeats
        if self.window:
            draws, self.window = concatenate(self.window), []
            usual = int(np.bincount(draws.n_components).argmax())
            draws = draws.take(draws.n_components == usual)
            if usual != self.proposal.n_components:
                self.proposal = self.proposals.get(usual, NO_PROPOSAL)
                repeats = first_repeats(self.costs, self.proposal)
            elif draws.size >= _FEWEST_TO_LEARN_FROM:
                vectors = draws.vectors()[draws.size // 8 :]
                self.proposal = self.proposals[usual] = refit_proposal(self.proposal, vectors)
                final = self.done == self.schedule.n_warmup
                repeats = choose_repeats(self.costs, self.proposal, self.plan, final)
        self.plan = self._new_plan(repeats, self.plan.steps)
