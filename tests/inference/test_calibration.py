from dataclasses import replace

import pytest

from tests.calibration import calibrate
from tests.families.cases import CASES


def _moves(case):
    last = ["split", "birth", "together"] if case.family.can_jump else ["hamiltonian"]
    return ["sweep", "student", *last]


def _runs():
    """Yield a quick run of each move, and a long one where a replicate is cheap."""
    for name, case in CASES.items():
        for move in _moves(case):
            yield name, move, 600
            if move not in ("sweep", "student", "together") or not case.family.can_jump:
                yield pytest.param(name, move, 2500, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "move", "n_replicates"), list(_runs()))
def test_move_keeps_the_posterior(name, move, n_replicates):
    excess, moved = calibrate(CASES[name], move, n_replicates)
    assert moved > 0.2, "a move that never accepts passes trivially"
    assert excess < 1


@pytest.mark.parametrize("move", ["sweep", "student", "hamiltonian"])
def test_harness_notices_a_missing_jacobian_of_the_weights(move):
    # That Jacobian is the product of the weights, so dropping it lowers the concentration by one.
    excess, _ = calibrate(CASES["bernoulli"], move, 1200, sampled_concentration=1.0)
    assert excess > 1


def test_harness_notices_a_missing_jacobian_of_a_component():
    # Sampling the log shape without its Jacobian lowers the gamma prior's shape by one.
    case = CASES["gg-explicit"]
    excess, _ = calibrate(case, "sweep", 600, sampled=replace(case.family, shape_prior=(5.0, 4.0)))
    assert excess > 1
