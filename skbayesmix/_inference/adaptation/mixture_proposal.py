"""The mixture proposal of a fit: an approximation of each known mode, refitted to the draws."""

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

# A member is refitted only if at least so many draws lie in its region.
_FEWEST_DRAWS_TO_REFIT = 16
# A mode that no chain has visited stays if Laplace's estimate gives it this share of the mass. This
# share is also added to every member's mass, so that each is proposed now and then.
_LEAST_MASS = 1e-3
# How much a member's share of the draws counts in its mass, beside Laplace's estimate.
_WEIGHT_OF_VISITS = 2


@dataclass(eq=False)
class _Member:
    """The approximation of one mode, with what is known of the posterior mass around the mode."""

    approximation: Approximation
    log_mass: float  # Laplace's estimate
    visits: float = 0.0  # the share of the latest draws that lay in its region
    earlier_draws: float = 0.0  # the effective draws that it was refitted to; see ``refit``


class MixtureProposal:
    """A growing list of the approximations of a model's modes, the heaviest first."""

    def __init__(self, model: CompiledModel) -> None:
        """Start a mixture without members."""
        self.model = model
        self._members: list[_Member] = []
        self._modes: list[Mode] = []  # all that were ever added, dropped ones included

    def add(self, modes: Sequence[Mode]) -> None:
        """Add a member for each mode that has an approximation and was not added before."""
        for mode in modes:
            if mode.approximation is not None and all(mode is not old for old in self._modes):
                self._modes.append(mode)
                self._members.append(_Member(mode.approximation, mode.log_mass))
        self._sort()

    def _laplace_masses(self) -> Array:
        """Return each member's share of the posterior mass by Laplace's estimate, (n_members,)."""
        return softmax([member.log_mass for member in self._members])

    def _masses(self) -> Array:
        """Return each member's unnormalised mass, (n_members,).

        This blends Laplace's estimate with the share of the draws, as either may be far off.
        """
        visits = np.array([member.visits for member in self._members])
        return self._laplace_masses() + _WEIGHT_OF_VISITS * visits

    def _sort(self) -> None:
        """Put the members in order of decreasing mass."""
        if self._members:
            self._members = [self._members[r] for r in np.argsort(-self._masses(), kind="stable")]

    def regions(self) -> Regions:
        """Return the mixture in the form that compiled code takes.

        Its weights go by the square roots of the masses, so that a wrong mass does less harm.
        """
        roots = np.sqrt(self._masses() + _LEAST_MASS) if self._members else np.empty(0)
        return make_regions([member.approximation for member in self._members], roots / roots.sum())

    def learn(self, chains: Sequence[Draws], final: bool) -> None:
        """Refit each member to those of the chains' draws that lie in its region.

        If ``final``, also drop the members that have no draws and a negligible estimated mass.
        """
        draws = concatenate(chains)
        if len(self._members) == 1:  # the chains have kept their labels canonical for that member
            n_components = self._members[0].approximation.n_components
            draw_regions = np.where(draws.n_components == n_components, 0, NOWHERE)
        else:
            draw_regions = find_regions(self.model, self.regions(), draws)
        for r, member in enumerate(self._members):
            is_inside = draw_regions == r
            member.visits = float(np.mean(is_inside))
            if np.count_nonzero(is_inside) >= _FEWEST_DRAWS_TO_REFIT:
                vectors = draws.take(is_inside).vectors()
                member.approximation, member.earlier_draws = refit(
                    member.approximation, vectors, draws.theta.shape[2], member.earlier_draws
                )
        if final:
            self._members = [
                member
                for member, mass in zip(self._members, self._laplace_masses(), strict=True)
                if member.visits or mass >= _LEAST_MASS
            ]
        self._sort()
