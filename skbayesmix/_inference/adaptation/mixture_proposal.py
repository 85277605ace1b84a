"""The approximations of a fit, from the modes of a survey and from the draws of its chains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.adaptation.covariance import refit
from skbayesmix._inference.draws import Draws, concatenate
from skbayesmix._inference.kernels.approximation import Approximation
from skbayesmix._inference.kernels.regions import NOWHERE, Regions, find_regions, make_regions
from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._model.model import CompiledModel
from skbayesmix._typing import Array

_FEWEST_TO_LEARN_FROM = 16
_LEAST_MASS = 1e-3  # by Laplace's estimate, of a mode that stays though no chain has been there


@dataclass(eq=False)
class _Member:
    approximation: Approximation
    log_mass: float  # Laplace's estimate
    visits: float = 0.0  # its share of the latest draws
    experience: float = 0.0  # the independent draws that it was refitted to


class MixtureProposal:
    """A growing list of approximations, with what is known of the mass around each."""

    def __init__(self, model: CompiledModel) -> None:
        self.model = model
        self._members: list[_Member] = []
        self._modes: list[Mode] = []

    def add(self, modes: Sequence[Mode]) -> None:
        """Take in the modes that are new."""
        for mode in modes:
            if mode.approximation is not None and all(mode is not old for old in self._modes):
                self._modes.append(mode)
                self._members.append(_Member(mode.approximation, mode.log_mass))
        self._sort()

    def _estimates(self) -> Array:
        return softmax([member.log_mass for member in self._members])

    def _masses(self) -> Array:
        """Blend Laplace's estimates with the visits, either of which may be far off."""
        return self._estimates() + 2 * np.array([member.visits for member in self._members])

    def _sort(self) -> None:
        if self._members:
            self._members = [self._members[r] for r in np.argsort(-self._masses(), kind="stable")]

    def regions(self) -> Regions:
        """Return the mixture. Shares go by the root of the masses, which an error harms less."""
        roots = np.sqrt(self._masses() + _LEAST_MASS) if self._members else np.empty(0)
        return make_regions([member.approximation for member in self._members], roots / roots.sum())

    def learn(self, chains: Sequence[Draws], final: bool) -> None:
        """Refit each member to the draws in its region. At the end, drop those of no account."""
        draws = concatenate(chains)
        if len(self._members) == 1:  # the chains have kept their labels canonical for it
            size = self._members[0].approximation.n_components
            found = np.where(draws.n_components == size, 0, NOWHERE)
        else:
            found = find_regions(self.model, self.regions(), draws)
        for r, member in enumerate(self._members):
            member.visits = float(np.mean(found == r))
            if np.count_nonzero(found == r) >= _FEWEST_TO_LEARN_FROM:
                vectors = draws.take(found == r).vectors()
                member.approximation, member.experience = refit(
                    member.approximation, vectors, draws.theta.shape[2], member.experience
                )
        if final:
            pairs = zip(self._members, self._estimates(), strict=True)
            self._members = [each for each, mass in pairs if each.visits or mass >= _LEAST_MASS]
        self._sort()
