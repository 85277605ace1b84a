"""The stages of warm-up, after each of which all chains learn from all their draws together.

Nothing adapts once warm-up has ended, so the draws come from one fixed Markov kernel.
"""

from collections.abc import Sequence

import numpy as np

from skbayesmix._inference.adaptation.mixture_proposal import MixtureProposal
from skbayesmix._inference.adaptation.proposals import FEWEST_DRAWS, fit_proposals
from skbayesmix._inference.adaptation.repeats import (
    Costs,
    choose_repeats,
    count_sweeps,
    first_repeats,
    worth_of_mode_jumps,
)
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.draws import Draws, concatenate
from skbayesmix._inference.kernels.independence import BlockSteps
from skbayesmix._inference.kernels.iteration import MODE_JUMP, N_MOVES, SWEEP, Tuning, new_tuning
from skbayesmix._inference.kernels.random_walk import first_walks
from skbayesmix._inference.target import Problem

_STAGE_ENDS = (0.2, 0.5, 1.0)  # as shares of the warm-up
_FIRST_STEP = 0.7  # bold, since Laplace's approximation is often good already
_SETTLING = 8  # the first of this many parts of a stage's draws is not learned from
_USUAL_CHANCE = 0.5  # of independence steps, from which one sweep an iteration is enough
_FEWEST_MEASURED = 16  # runs of moves, from which their repeats are chosen


def stage_ends(n_warmup: int) -> list[int]:
    """Return the iterations after which the chains learn."""
    return sorted({round(share * n_warmup) for share in _STAGE_ENDS} - {0})


class Warmup:
    """What the chains of a fit have learned so far."""

    def __init__(self, problem: Problem, costs: Costs, mixture_proposal: MixtureProposal) -> None:
        self.costs, self.mixture_proposal, self.regions = (
            costs,
            mixture_proposal,
            mixture_proposal.regions(),
        )
        information = problem.model.shared_information(problem.total_exponent)
        self.steps, self.walks = np.full(N_MOVES, _FIRST_STEP), first_walks(information)
        self.repeats = first_repeats(costs, self.regions)
        self.model, self.block_steps = problem.model, tuple[BlockSteps, ...]()
        self.share = 1.0

    def tuning(self) -> Tuning:
        """Return what a chain begins a stage with."""
        tuning = new_tuning(self.repeats, self.steps, self.walks, self.regions, self.block_steps)
        return tuning.replace(share=self.share)

    def learn(self, chains: Sequence[GeneralChain], streams: Sequence[list[Draws]]) -> None:
        """End a stage, and begin the next."""
        tunings, final = [c.tuning for c in chains], chains[0].done == chains[0].schedule.n_warmup
        self.steps = np.exp(np.mean([np.log(tuning.steps) for tuning in tunings], axis=0))
        self.share = float(np.mean([tuning.share for tuning in tunings]))
        self.walks = self.walks.replace(steps=np.mean([t.walks.steps for t in tunings], axis=0))
        windows = [d.take(slice(d.size // _SETTLING, None)) for each in streams for d in each]
        if self.costs.has_walks and sum(window.size for window in windows) >= FEWEST_DRAWS:
            self.walks = self.walks.fitted_to(np.vstack([window.shared for window in windows]))
        if self.regions.members:
            self.mixture_proposal.learn(windows, final)
            self.regions, runs = (
                self.mixture_proposal.regions(),
                sum(tuning.measured for tuning in tunings),
            )
            if np.sum(runs) >= _FEWEST_MEASURED:
                squares = np.sum([tuning.squared_distances for tuning in tunings], axis=0)
                distances = squares / (2 * np.maximum(runs, 1))[:, None]
                self.repeats = choose_repeats(
                    self.costs, self.regions, self.steps, distances, final
                )
            if final:
                fared = np.sum(
                    [[each.runs[MODE_JUMP], each.accepted[MODE_JUMP]] for each in tunings], axis=0
                )
                self.repeats[MODE_JUMP] *= worth_of_mode_jumps(*fared)
        elif windows and not chains[0].jumps:
            earlier = [tuning.block_steps for tuning in tunings]
            self.block_steps = fit_proposals(self.model, concatenate(windows), earlier)
            has_proposals = any(each.chance > _USUAL_CHANCE for each in self.block_steps)
            size = windows[0].width
            self.repeats[SWEEP] = count_sweeps(self.costs, size, has_proposals, self.share)
        for chain in chains:
            chain.regions, chain.tuning = self.regions, self.tuning()
