"""One run of EM or of a stochastic variant, from a start until it converges.

EM converges by Aitken's extrapolation of its gains, and BFGS helps it on if it is slow. A
stochastic variant converges when its log-likelihood stops rising on average, and its estimate is
the mean of its last iterates. In every variant, degenerate components are pooled: see ``pooling``.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.optimize.em_variants import VARIANTS, average_states
from skbayesmix._inference.optimize.modes import MAXIMUM_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import FIRST_SCORING_STEPS, Objective
from skbayesmix._inference.optimize.pooling import Pooling
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.runner import Chain, Schedule
from skbayesmix._inference.target import Target
from skbayesmix._model.model import Model, State
from skbayesmix._typing import Array

# The iterations over which a stochastic variant is averaged and judged.
_WINDOW = 25
# After every so many iterations of EM without convergence, BFGS takes a turn.
_ITERATIONS_BEFORE_BFGS = 50
# The log-likelihoods that Aitken's extrapolation needs.
_AITKEN_HISTORY = 3
# The iterations that EM must take after BFGS before it may converge. Its first gains then fall
# quickly, and would hide the slow ones from Aitken's extrapolation.
_MIN_HISTORY_AFTER_BFGS = 15
# The least share of the remaining gain that an EM step is taken to make.
_SLOWEST_RATE = 0.01
# A smaller gain in the mean log-likelihood of a row may be an error of arithmetic.
_ROUNDING_ERROR = 1e-13
# The power of a weak prior, which moves only the parameters that the rows barely determine.
_WEAK_PRIOR_POWER = 0.1


class Estimate(NamedTuple):
    """The result of one run of an EM variant."""

    point: Snapshot  # the estimate, evaluated on all the rows
    n_iter: int  # the iterations that the run took
    converged: bool  # whether the run met its tolerance within its limit of iterations


def _optimize_twice(model: Model, objective: Objective, state: State) -> Snapshot:
    """Return the likelihood's maximum near a state, as the better of two runs of BFGS.

    The first run may overshoot to a parameter's bound, where the likelihood is flat. An EM step
    under a weak prior pulls such a parameter back before the second run.
    """
    first = optimize(model, objective, state, MAXIMUM_TOLERANCE)
    weak_prior_target = objective.target.replace(prior_power=_WEAK_PRIOR_POWER)
    pulled_back = Objective(weak_prior_target, state.n_components).run_em(first.state, 1, 0.0)
    second = optimize(model, objective, pulled_back.state, MAXIMUM_TOLERANCE)
    return max(first, second, key=lambda point: point.log_posterior)


class EMRun(Chain):
    """One run of an EM variant. It is a ``Chain`` to get parallel jobs, a progress bar and Ctrl-C.

    Parameters
    ----------
    model : Model
        The model that is fitted.
    pooled_theta : array of shape (n_parameters,)
        The parameters of all rows together, which lend their spread to degenerate components.
    state : State
        The start.
    algorithm : str
        A key of ``VARIANTS``.
    max_iter : int
        The most iterations.
    tol : float
        The tolerance on the mean log-likelihood of a row.
    rng : Generator
        The source of a stochastic variant's allocations.
    """

    def __init__(
        self,
        model: Model,
        pooled_theta: Array,
        state: State,
        algorithm: str,
        max_iter: int,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        """Set up a run that has taken no iteration yet."""
        super().__init__(Schedule(n_chains=1, n_warmup=max_iter, n_draws=0, thin=1))
        self.model = model
        self.pooling = Pooling(model, pooled_theta, state.n_components)
        self.state = state
        self.algorithm = algorithm
        self.tol = tol
        self.rng = rng
        self.n_iter = 0
        self.converged = False
        # The mean log-likelihood of a row after each iteration, since BFGS last ran or the pooling
        # last changed.
        self.history: list[float] = []
        self.window: list[State] = []  # the latest iterates since the pooling last changed

    def advance(self, target: Target, most: int) -> tuple[()]:
        """Iterate until the run converges, but at most ``most`` times. No draws are returned."""
        if self.scratch is None:
            self.scratch = Objective(target, self.state.n_components)
        objective = self.scratch
        point = objective.evaluate(self.state)
        for _ in range(most):
            # Until EM seems to have converged, a partial M-step that only gains is enough.
            is_full_step = (
                self.algorithm != "em" or self.n_iter < _AITKEN_HISTORY or self._em_has_converged()
            )
            point = self._iterate(objective, point, is_full_step)
            self.state = point.state
            self.n_iter += 1
            self.history.append(point.log_likelihood / target.counts.sum())
            self.window = [*self.window, point.state][-_WINDOW:]
            if self.algorithm == "em":
                self.converged = is_full_step and self._em_has_converged()
            else:
                self.converged = self._has_stopped_rising()
            if self.converged:
                break
        self.done = self.schedule.length if self.converged else self.n_iter
        return ()

    def _iterate(self, objective: Objective, point: Snapshot, is_full_step: bool) -> Snapshot:
        """Return the point after one iteration, with any degenerate components pooled.

        BFGS goes first if EM has been slow and no component is pooled. Unless ``is_full_step`` is
        set, the iteration is one of EM whose M-step improves the point without converging.
        """
        counts = objective.target.counts
        is_slow = self.algorithm == "em" and len(self.history) == _ITERATIONS_BEFORE_BFGS
        if is_slow and not self.pooling.is_pooled.any():
            point = _optimize_twice(self.model, objective, point.state)
            self.history = []
        if is_full_step:
            state = VARIANTS[self.algorithm](objective, point, self.n_iter, self.rng)
        else:
            state = objective.maximise(point.state, point.memberships * counts, FIRST_SCORING_STEPS)
        point = objective.evaluate(self.pooling.apply(state))
        while self.pooling.update(point, counts):
            point = objective.evaluate(self.pooling.apply(state))
            self.history = []
            self.window = []
        return point

    def _em_has_converged(self) -> bool:
        """Return whether the gain still to come, by Aitken's extrapolation, is below ``tol``."""
        if self.n_iter < _ITERATIONS_BEFORE_BFGS:
            min_history = _AITKEN_HISTORY
        else:
            min_history = _MIN_HISTORY_AFTER_BFGS
        if len(self.history) < min_history:
            return False
        previous_gain, gain = np.diff(self.history[-_AITKEN_HISTORY:])
        if gain <= 0 or previous_gain <= 0:
            return True
        if gain > previous_gain > _ROUNDING_ERROR:
            # Growing gains mean that the run is leaving a saddle, or a bound that it came too near.
            return False
        return bool(gain < self.tol * max(1 - gain / previous_gain, _SLOWEST_RATE))

    def _has_stopped_rising(self) -> bool:
        """Return whether the latest window of iterates is no better on average than the one before.

        The comparison is made only when a window has just been completed.
        """
        if len(self.history) % _WINDOW != 0 or len(self.history) < 2 * _WINDOW:
            return False
        previous, latest = np.reshape(self.history[-2 * _WINDOW :], (2, _WINDOW)).mean(axis=1)
        return bool(latest - previous <= self.tol)

    def result(self, objective: Objective) -> Estimate:
        """Return the last iterate of EM, or the mean of a stochastic variant's last iterates.

        Iterates that swapped labels or modes have no meaningful mean. So the last iterate is
        returned if the mean is less likely than every iterate that it averages.
        """
        point = objective.evaluate(self.state)
        if self.algorithm != "em":
            n_averaged = len(self.window)
            shares = np.full(n_averaged, 1 / n_averaged)
            mean = objective.evaluate(average_states(self.window, shares))
            worst_iterate = min(self.history[-n_averaged:])
            if mean.log_likelihood / objective.target.counts.sum() >= worst_iterate:
                point = mean
        return Estimate(point, self.n_iter, self.converged)
