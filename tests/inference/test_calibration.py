"""Every move of the general sampler, under the joint-distribution test of ``tests.calibration``."""

from dataclasses import replace

import numpy as np
import pytest

from skbayesmix._model.families.stable.family import StableFamily
from skbayesmix._model.families.student import family as student
from skbayesmix._model.weights import logit
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from skbayesmix._model.weights.covariates import Covariates
from skbayesmix._model.weights.dirichlet import DirichletWeights
from tests.calibration import MOVES, calibrate, model_of
from tests.model.cases import CASES, WITH_INTERVALS
from tests.model.table_cases import with_holes

FIXED_K_MOVES = ["sweep", "crank-nicolson", "hamiltonian"]


def _assert_calibrated(names, move, n_replicates, **options):
    """Assert that a move changes the states but keeps the posterior of the named cases' model."""
    excess, moved = calibrate([CASES[name] for name in names], move, n_replicates, **options)
    assert moved > 0.2, "a move that never accepts passes trivially"
    assert excess < 1


def _slow(*arguments):
    """Return a test's arguments, marked so that only the slow suite runs them."""
    return pytest.param(*arguments, marks=pytest.mark.slow)


def _runs_of_every_case():
    """Yield (case, move, replicates) for each case under the moves that its family mostly takes.

    There is a quick run, and a long one where a replicate is cheap. With rounding intervals a
    replicate is costly, and the quick suite only sweeps two such cases.
    """
    for name, case in CASES.items():
        is_stable = isinstance(case.family, StableFamily)
        stable_moves = ["sweep", "crank-nicolson", "split", "birth", "together"]
        for move in stable_moves if is_stable else FIXED_K_MOVES:
            if name in ("beta-rounded", "student-one-rounded") and move == "sweep":
                yield name, move, 800
            elif name in WITH_INTERVALS or name.endswith("rounded"):
                yield _slow(name, move, 800)
            else:
                yield name, move, 600
                if move in ("split", "birth") or not is_stable:
                    yield _slow(name, move, 2500)


def _runs_of_other_moves():
    """Yield (case, move, replicates) for the moves among regions and the remaining moves."""
    among_regions = [move for move in MOVES if len(MOVES[move].region_sizes) > 1]
    for name in ["beta", "bivariate", "gg", "bernoulli"]:
        for move in [*among_regions, "birth"]:
            if name == "gg" or move in ("mode jump", "birth"):
                yield name, move, 600
            yield _slow(name, move, 2500)
        yield name, "antithetic", 1200
    yield "stable", "mode jump", 600
    for move in among_regions:
        if move not in ("together", "hamiltonian in regions", "antithetic in regions"):
            yield _slow("stable", move, 800)
    for name in ["gg", "categorical"]:
        yield name, "slow axes", 1200
    for name in ["categorical", "count", "student", "student-diag", "p-values"]:
        yield name, "birth", 600
        for move in ("mode jump", "mode jump changing K", "together"):
            yield _slow(name, move, 1200)
    for name in ["beta-robert-rousseau", "bivariate-conjugate", "gg-explicit", "gg-laplace"]:
        yield _slow(name, "birth", 2500)
    for name in ["beta-rounded", "gg-rounded"]:
        yield _slow(name, "together", 800)


@pytest.mark.parametrize(
    ("name", "move", "n_replicates"), [*_runs_of_every_case(), *_runs_of_other_moves()]
)
def test_move_keeps_the_posterior(name, move, n_replicates):
    _assert_calibrated([name], move, n_replicates)


@pytest.mark.parametrize(
    ("names", "copies"),
    [
        (["beta"], 1),
        (["gg"], 1),
        (["gg-explicit", "bivariate"], 3),
        _slow(["beta-rounded"], 1),
        _slow(["stable"], 1),
    ],
)
def test_independence_steps_keep_the_posterior(names, copies):
    _assert_calibrated(names, "independence", 1000, copies=copies)


@pytest.mark.parametrize("move", FIXED_K_MOVES)
@pytest.mark.parametrize("n_replicates", [600, _slow(2500)])
def test_a_beta_group_beside_a_generalized_gaussian_group(move, n_replicates):
    _assert_calibrated(["beta", "gg"], move, n_replicates)


@pytest.mark.parametrize("move", [*FIXED_K_MOVES, "birth", "together"])
@pytest.mark.parametrize("n_replicates", [400, _slow(2000)])
def test_a_table_of_levels_counts_and_measurements(move, n_replicates):
    _assert_calibrated(["categorical", "student-pair", "count"], move, n_replicates)


@pytest.mark.parametrize("name", ["stable", "bivariate"])
@pytest.mark.slow
def test_families_that_only_a_table_gives_missing_values(name):
    case = CASES[name]

    def simulate(parameters, rng):
        """Return the case's rows, with 30% of the values missing."""
        simulate_complete = case.simulate or with_holes(case.family, 0)
        Z = simulate_complete(parameters, rng)
        return np.where(rng.random(Z.shape) < 0.3, np.nan, Z)

    excess, moved = calibrate([case._replace(simulate=simulate)], "sweep", 800)
    assert moved > 0.2
    assert excess < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "move"),
    [
        (["bernoulli", "stable", "bivariate", "stable-s1"], "sweep"),
        (["bernoulli", "stable", "bivariate"], "crank-nicolson"),
        (["gg-laplace", "bernoulli", "bivariate"], "hamiltonian"),
        (["stable", "stable-s1"], "together"),
        (["bernoulli", "gg", "stable"], "birth"),
    ],
)
def test_groups_of_every_kind_together(names, move):
    _assert_calibrated(names, move, 1000)


@pytest.mark.parametrize(
    ("name", "move", "n_replicates"),
    [
        *[("gg-explicit", move, 600) for move in FIXED_K_MOVES],
        _slow("student", "sweep", 2500),
        _slow("bernoulli", "sweep", 4000),
        _slow("beta-edges", "sweep", 800),
        _slow("stable", "sweep", 1500),
        _slow("stable", "together", 1000),
    ],
)
def test_move_keeps_a_tempered_posterior(name, move, n_replicates):
    _assert_calibrated([name], move, n_replicates, copies=3)


@pytest.mark.parametrize("move", ["sweep", "partial sweep", "together"])
@pytest.mark.parametrize(
    ("names", "n_replicates"),
    [
        (["categorical"], 1200),
        _slow(["categorical", "student-pair", "count"], 2000),
        _slow(["beta-edges", "gg"], 800),
    ],
)
def test_move_keeps_the_posterior_of_fractional_counts(names, move, n_replicates):
    _assert_calibrated(names, move, n_replicates, copies=[0.06, 0.24, 0.7])


def _logit_weights():
    """Return weights with two slopes, for covariates of about unit scale."""
    X = np.random.default_rng(0).normal(size=(60, 2))
    counts = np.ones(60)
    X[:, 1] = np.where(X[:, 1] > 1, 2.0, -0.5)  # two values, whose completions have unequal weights
    return logit.LogitWeights(
        2.0,
        covariates=Covariates.learn(X, counts, [0, 1], [0, 0]),
        distribution=CovariateDistribution.learn(X, counts, counts, [0, 0]),
        training=(X, counts),
    )


@pytest.mark.parametrize("move", [*FIXED_K_MOVES, "mode jump changing K", "birth", "together"])
@pytest.mark.parametrize("n_replicates", [800, _slow(4000)])
def test_weights_that_depend_on_covariates(move, n_replicates):
    _assert_calibrated(["categorical"], move, n_replicates, weights=_logit_weights())


@pytest.mark.slow
def test_covariates_with_fractional_counts():
    _assert_calibrated(["gg"], "together", 2000, weights=_logit_weights(), copies=[0.1, 0.9])


@pytest.mark.parametrize("move", ["sweep", "birth"])
def test_harness_notices_a_wrong_prior_on_the_slopes(move, monkeypatch):
    monkeypatch.setattr(logit, "SLOPE_SD", 2.5)
    assert calibrate([CASES["categorical"]], move, 1500, weights=_logit_weights())[0] > 1


@pytest.mark.parametrize("move", FIXED_K_MOVES)
def test_harness_notices_a_missing_jacobian_of_the_weights(move):
    # That Jacobian is the product of the weights, so dropping it lowers the concentration by one.
    cases = [CASES["bernoulli"]]
    assert calibrate(cases, move, 1200, sampled=model_of(cases, DirichletWeights(1.0)))[0] > 1


def test_harness_notices_a_missing_jacobian_of_a_component():
    # Sampling the log shape without its Jacobian lowers the gamma prior's shape by one.
    case = CASES["gg-explicit"]
    wrong = case._replace(family=replace(case.family, shape_prior=(5.0, 4.0)))
    assert calibrate([case], "sweep", 600, sampled=model_of([wrong]))[0] > 1


def test_harness_notices_a_wrong_strength_of_the_common_shape(monkeypatch):
    monkeypatch.setattr(student, "_STRENGTH", (3.0,))  # where it is 8
    assert calibrate([CASES["student"]], "sweep", 1000)[0] > 1


def test_harness_notices_a_wrong_power():
    assert calibrate([CASES["gg-explicit"]], "sweep", 600, copies=3, power=0.5)[0] > 1


@pytest.mark.parametrize("move", ["mode jump changing K", "birth"])
def test_harness_notices_a_wrong_prior_on_the_number_of_components(move):
    other_prior = [0, 0.45, 0.15, 0.3, 0.1]
    assert calibrate([CASES["bernoulli"]], move, 1000, true_size_prior=other_prior)[0] > 1
