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

FIXED_SIZE = ["sweep", "crank-nicolson", "hamiltonian"]


def _assert_calibrated(names, move, n_replicates, **options):
    excess, moved = calibrate([CASES[name] for name in names], move, n_replicates, **options)
    assert moved > 0.2, "a move that never accepts passes trivially"
    assert excess < 1


def _runs():
    """Yield a quick run of each move, and a long one where a replicate is cheap.

    With cells a replicate is dear, and the quick suite only sweeps the case with point masses.
    """
    for name, case in CASES.items():
        is_stable = isinstance(case.family, StableFamily)
        for move in [*FIXED_SIZE[:2], "split", "birth", "together"] if is_stable else FIXED_SIZE:
            if name in WITH_INTERVALS or name.endswith("rounded"):
                is_quick = name in ("beta-rounded", "student-one-rounded") and move == "sweep"
                yield pytest.param(name, move, 800, marks=[] if is_quick else pytest.mark.slow)
                continue
            yield name, move, 600
            if move in ("split", "birth") or not is_stable:
                yield pytest.param(name, move, 2500, marks=pytest.mark.slow)


def _runs_between_modes():
    """Yield the same for the moves among several regions, and the births of other families."""
    families = ["beta", "bivariate", "gg", "bernoulli", "stable"]
    moves = [move for move in MOVES if len(MOVES[move].sizes) > 1]
    for name in families:
        is_stable = name == "stable"
        for move in moves if is_stable else [*moves, "birth"]:
            if not (
                is_stable
                and move in ("together", "hamiltonian in regions", "antithetic in regions")
            ):
                if name == "gg" or move in ("leap", "birth"):
                    yield name, move, 600
                yield pytest.param(name, move, 800 if is_stable else 2500, marks=pytest.mark.slow)
    for name in families[:-1]:
        yield name, "antithetic", 1200
    for name in ["gg", "categorical"]:
        yield name, "slow axes", 1200
    for name in ["categorical", "count", "student", "student-diag", "p-values"]:
        yield name, "birth", 600
        for move in ("leap", "leap between sizes", "together"):
            yield pytest.param(name, move, 1200, marks=pytest.mark.slow)
    for name in ["beta-robert-rousseau", "bivariate-conjugate", "gg-explicit", "gg-laplace"]:
        yield pytest.param(name, "birth", 2500, marks=pytest.mark.slow)
    for name in ["beta-rounded", "gg-rounded"]:
        yield pytest.param(name, "together", 800, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "move", "n_replicates"), [*_runs(), *_runs_between_modes()])
def test_move_keeps_the_posterior(name, move, n_replicates):
    _assert_calibrated([name], move, n_replicates)


@pytest.mark.parametrize(
    ("names", "copies"),
    [
        (["beta"], 1),
        (["gg"], 1),
        (["gg-explicit", "bivariate"], 3),
        pytest.param(["beta-rounded"], 1, marks=pytest.mark.slow),
        pytest.param(["stable"], 1, marks=pytest.mark.slow),
    ],
)
def test_independence_steps_keep_the_posterior(names, copies):
    _assert_calibrated(names, "independence", 1000, copies=copies)


@pytest.mark.parametrize("move", FIXED_SIZE)
@pytest.mark.parametrize("n_replicates", [600, pytest.param(2500, marks=pytest.mark.slow)])
def test_a_beta_group_beside_a_generalized_gaussian_group(move, n_replicates):
    _assert_calibrated(["beta", "gg"], move, n_replicates)


@pytest.mark.parametrize("move", [*FIXED_SIZE, "birth", "together"])
@pytest.mark.parametrize("n_replicates", [400, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_table_of_levels_counts_and_measurements(move, n_replicates):
    _assert_calibrated(["categorical", "student-pair", "count"], move, n_replicates)


@pytest.mark.parametrize("name", ["stable", "bivariate"])
@pytest.mark.slow
def test_families_that_only_a_table_gives_missing_values(name):
    case = CASES[name]

    def simulate(each, rng):
        Z = case.simulate(each, rng) if case.simulate else with_holes(case.family, 0)(each, rng)
        return np.where(rng.random(Z.shape) < 0.3, np.nan, Z)

    excess, moved = calibrate([case._replace(simulate=simulate)], "sweep", 800)
    assert excess < 1 < 5 * moved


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
        *[("gg-explicit", move, 600) for move in FIXED_SIZE],
        pytest.param("student", "sweep", 2500, marks=pytest.mark.slow),
        pytest.param("bernoulli", "sweep", 4000, marks=pytest.mark.slow),
        pytest.param("beta-edges", "sweep", 800, marks=pytest.mark.slow),
        pytest.param("stable", "sweep", 1500, marks=pytest.mark.slow),
        pytest.param("stable", "together", 1000, marks=pytest.mark.slow),
    ],
)
def test_move_keeps_a_tempered_posterior(name, move, n_replicates):
    _assert_calibrated([name], move, n_replicates, copies=3)


@pytest.mark.parametrize("move", ["sweep", "partial sweep", "together"])
@pytest.mark.parametrize(
    ("names", "n_replicates"),
    [
        (["categorical"], 1200),
        pytest.param(["categorical", "student-pair", "count"], 2000, marks=pytest.mark.slow),
        pytest.param(["beta-edges", "gg"], 800, marks=pytest.mark.slow),
    ],
)
def test_move_keeps_the_posterior_of_fractional_counts(names, move, n_replicates):
    _assert_calibrated(names, move, n_replicates, copies=[0.06, 0.24, 0.7])


def _logit_weights():
    """Return weights with two slopes, for covariates of about unit scale."""
    X, counts = np.random.default_rng(0).normal(size=(60, 2)), np.ones(60)
    X[:, 1] = np.where(X[:, 1] > 1, 2.0, -0.5)  # two values, whose completions have unequal weights
    return logit.LogitWeights(
        2.0,
        covariates=Covariates.learn(X, counts, [0, 1], [0, 0]),
        distribution=CovariateDistribution.learn(X, counts, counts, [0, 0]),
        training=(X, counts),
    )


@pytest.mark.parametrize("move", [*FIXED_SIZE, "leap between sizes", "birth", "together"])
@pytest.mark.parametrize("n_replicates", [800, pytest.param(4000, marks=pytest.mark.slow)])
def test_weights_that_depend_on_covariates(move, n_replicates):
    _assert_calibrated(["categorical"], move, n_replicates, weights=_logit_weights())


@pytest.mark.slow
def test_covariates_with_fractional_counts():
    _assert_calibrated(["gg"], "together", 2000, weights=_logit_weights(), copies=[0.1, 0.9])


@pytest.mark.parametrize("move", ["sweep", "birth"])
def test_harness_notices_a_wrong_prior_on_the_slopes(move, monkeypatch):
    monkeypatch.setattr(logit, "SLOPE_SD", 2.5)
    assert calibrate([CASES["categorical"]], move, 1500, weights=_logit_weights())[0] > 1


@pytest.mark.parametrize("move", FIXED_SIZE)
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


@pytest.mark.parametrize("move", ["leap between sizes", "birth"])
def test_harness_notices_a_wrong_prior_on_the_size(move):
    assert calibrate([CASES["bernoulli"]], move, 1000, chances=[0, 0.45, 0.15, 0.3, 0.1])[0] > 1
