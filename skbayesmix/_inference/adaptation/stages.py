"""The stages of warm-up, after each of which all chains learn from all their draws together.

Nothing adapts once warm-up has ended, so the draws come from one fixed Markov kernel.
"""

from collections.abc import Sequence

import numpy as np

from skbayesmix._inference.adaptation.mixture_proposal import MixtureProposal
from skbayesmix._inference.adaptation.proposals import fit_proposals
from skbayesmix._inference.adaptation.repeats import (
    Costs,
    choose_repeats,
    count_sweeps,
    first_repeats,
    share_of_mode_jumps_kept,
)
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.draws import Draws, concatenate
from skbayesmix._inference.kernels.independence import BlockSteps
from skbayesmix._inference.kernels.iteration import MODE_JUMP, N_MOVES, SWEEP, Tuning, new_tuning
from skbayesmix._inference.kernels.random_walk import first_walks
from skbayesmix._inference.plan import FEWEST_PROPOSAL_DRAWS
from skbayesmix._inference.target import Problem

# The ends of the stages, as shares of the warm-up.
_STAGE_ENDS = (0.2, 0.5, 1.0)
# Every move's first step size. It is bold, since Laplace's approximation is often good already.
_FIRST_STEP_SIZE = 0.7
# The chains settle during the first of this many parts of a stage, which is not learned from.
_SETTLING_PARTS = 8
# If a sweep takes independence steps with a higher probability, one sweep an iteration is enough.
_USUAL_INDEPENDENCE_PROBABILITY = 0.5
# The repeats are chosen anew only if at least so many runs of moves were measured.
_FEWEST_MEASURED_RUNS = 16


def stage_ends(n_warmup: int) -> list[int]:
    """Return the numbers of iterations after which a stage of warm-up ends, in increasing order."""
    return sorted({round(share * n_warmup) for share in _STAGE_ENDS} - {0})


class Warmup:
    """What the chains of a fit have learned so far. See ``Tuning`` for the settings.

    Parameters
    ----------
    problem : Problem
        The posterior that the chains sample.
    costs : Costs
        The rough costs of the parts of the moves.
    mixture_proposal : MixtureProposal
        The approximations of the known modes, if any. Warm-up refits them in place.
    """

    def __init__(self, problem: Problem, costs: Costs, mixture_proposal: MixtureProposal) -> None:
        """Choose the settings of the first stage."""
        self.model = problem.model
        self.costs = costs
        self.mixture_proposal = mixture_proposal
        self.regions = mixture_proposal.regions()
        self.repeats = first_repeats(costs, self.regions)
        self.step_sizes = np.full(N_MOVES, _FIRST_STEP_SIZE)
        self.walks = first_walks(problem.model.shared_information(problem.total_exponent))
        self.block_steps: tuple[BlockSteps, ...] = ()
        self.block_fraction = 1.0

    def tuning(self) -> Tuning:
        """Return a copy of the present settings, with which one chain begins a stage."""
        tuning = new_tuning(
            self.repeats, self.step_sizes, self.walks, self.regions, self.block_steps
        )
        return tuning.replace(block_fraction=self.block_fraction)

    def learn(self, chains: Sequence[GeneralChain], streams: Sequence[list[Draws]]) -> None:
        """Learn from the stage that the chains have just run, and give each the new settings.

        ``streams`` holds, for each chain, a list of its draws in that stage.
        """
        tunings = [chain.tuning for chain in chains]
        settled = [
            draws.take(slice(draws.size // _SETTLING_PARTS, None))
            for stream in streams
            for draws in stream
        ]
        self._average_step_sizes(tunings)
        if self.costs.has_walks and sum(draws.size for draws in settled) >= FEWEST_PROPOSAL_DRAWS:
            self.walks = self.walks.fitted_to(np.vstack([draws.shared for draws in settled]))
        if self.regions.members:
            is_final = chains[0].done == chains[0].schedule.n_warmup
            self._learn_with_regions(tunings, settled, is_final)
        elif settled and not chains[0].jumps:
            self._learn_without_regions(tunings, settled)
        for chain in chains:
            chain.regions = self.regions
            chain.tuning = self.tuning()

    def _average_step_sizes(self, tunings: Sequence[Tuning]) -> None:
        """Set each step size, and the block fraction, to the average of what the chains reached."""
        self.step_sizes = np.exp(np.mean([np.log(tuning.step_sizes) for tuning in tunings], axis=0))
        self.block_fraction = float(np.mean([tuning.block_fraction for tuning in tunings]))
        walk_steps = np.mean([tuning.walks.steps for tuning in tunings], axis=0)
        self.walks = self.walks.replace(steps=walk_steps)

    def _learn_with_regions(
        self, tunings: Sequence[Tuning], chains: Sequence[Draws], is_final: bool
    ) -> None:
        """Refit the modes' approximations to the draws, and choose the repeats of every move.

        After the final stage, mode jumps that were seldom accepted are also made rarer.
        """
        self.mixture_proposal.learn(chains, is_final)
        self.regions = self.mixture_proposal.regions()
        n_measured = np.sum([tuning.n_measured for tuning in tunings], axis=0)
        if n_measured.sum() >= _FEWEST_MEASURED_RUNS:
            squares = np.sum([tuning.squared_distances for tuning in tunings], axis=0)
            # The mean squared jump between independent draws is twice the variance.
            distances = squares / (2 * np.maximum(n_measured, 1))[:, None]
            self.repeats = choose_repeats(
                self.costs, self.regions, self.step_sizes, distances, is_final
            )
        if is_final:
            n_tried = sum(tuning.n_runs[MODE_JUMP] for tuning in tunings)
            n_accepted = sum(tuning.n_accepted[MODE_JUMP] for tuning in tunings)
            self.repeats[MODE_JUMP] *= share_of_mode_jumps_kept(n_tried, n_accepted)

    def _learn_without_regions(self, tunings: Sequence[Tuning], chains: Sequence[Draws]) -> None:
        """Fit the blocks' independence proposals to the draws, and choose the number of sweeps."""
        earlier = [tuning.block_steps for tuning in tunings]
        self.block_steps = fit_proposals(self.model, concatenate(chains), earlier)
        has_proposals = any(
            steps.probability > _USUAL_INDEPENDENCE_PROBABILITY for steps in self.block_steps
        )
        n_components = chains[0].width
        self.repeats[SWEEP] = count_sweeps(
            self.costs, n_components, has_proposals, self.block_fraction
        )
