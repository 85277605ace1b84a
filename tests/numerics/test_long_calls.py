import signal
import sys
import threading
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

from skbayesmix import GGMixture, StableMixtureRJ
from skbayesmix._inference import chain, draws
from skbayesmix._inference.optimize import objective
from skbayesmix._model.families.beta.log_parts import log_parts
from skbayesmix._numerics import batches
from skbayesmix._numerics.batches import by_batches
from skbayesmix._numerics.waiting import interruptibly
from tests.helpers import assert_same_draws, evidence_of, quick, simulate


@given(st.integers(0, 3000), st.integers(1, 40))
def test_batches_give_the_result_of_the_whole(n_rows, n_columns):
    X = np.random.default_rng(n_rows).random((n_rows, n_columns))
    for function in (np.negative, lambda rows: rows.max(axis=1)):
        np.testing.assert_array_equal(by_batches(function, X), function(X))


@given(st.integers(1, 1200), st.integers(1, 3), st.integers(2, 4), st.sampled_from([0.0, 0.01]))
def test_log_parts_are_those_of_the_rows_that_count(n_rows, n_blocks, n_parts, missing):
    rng = np.random.default_rng(n_rows)
    Z = 30 * rng.normal(size=(n_rows, n_blocks, n_parts - 1))
    Z[rng.random(Z.shape) < missing] = np.nan
    expected = log_softmax(np.dstack([Z, np.zeros((n_rows, n_blocks))]), axis=2)
    expected = np.dstack([np.nan_to_num(expected), ~np.isnan(Z).any(axis=2)])
    features, places = log_parts(Z.reshape(n_rows, -1), np.isnan(Z), n_parts)
    np.testing.assert_allclose(features[places].transpose(2, 0, 1), expected, atol=1e-13)


def test_a_long_call_keeps_its_result_its_errors_and_numpy_settings():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        interruptibly(True, np.log, 0.0)
    assert interruptibly(True, threading.get_ident) != threading.get_ident()
    assert interruptibly(False, threading.get_ident) == threading.get_ident()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_does_not_wait_for_a_long_call_which_then_gives_up():
    caller, released, ended = threading.get_ident(), threading.Event(), threading.Event()
    further_steps = []

    def deaf():
        signal.pthread_kill(caller, signal.SIGINT)
        released.wait(60)
        try:
            interruptibly(False, further_steps.append, 1)
        finally:
            ended.set()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptibly(True, deaf)
        assert not ended.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, previous)
    assert ended.wait(60) and not further_steps


def test_a_fit_is_the_same_with_its_long_calls_in_threads_or_in_single_steps(monkeypatch):
    X, _ = simulate(GGMixture)
    plain = quick(GGMixture).fit(X)
    scores = plain.score_samples(X)
    monkeypatch.setattr(objective, "_TERMS_PER_CALL", 0)
    monkeypatch.setattr(draws, "_MANY_NUMBERS", 0)
    monkeypatch.setattr(batches, "_MAX_SPAN_GROWTH", 1)
    threaded = quick(GGMixture).fit(X)
    assert_same_draws(threaded, plain)
    assert evidence_of(threaded) == evidence_of(plain)
    np.testing.assert_array_equal(threaded.score_samples(X), scores)


@pytest.mark.parametrize(("cls", "is_long"), [(GGMixture, False), (StableMixtureRJ, True)])
def test_iterations_that_may_need_quadrature_leave_the_caller_free(monkeypatch, cls, is_long):
    def spy(*arguments):
        threads.append(threading.get_ident())
        iterate(*arguments)

    threads, iterate = [], chain.iterate
    monkeypatch.setattr(chain, "iterate", spy)
    quick(cls).fit(simulate(cls)[0])
    assert (threads[-1] != threading.get_ident()) == is_long


@pytest.mark.parametrize("seconds_each", [1e-7, 1e-3, 0.03, 5.0])
def test_spans_cover_all_steps_and_stay_short(monkeypatch, seconds_each):
    now, spans = 0.0, []
    monkeypatch.setattr(batches, "time", types.SimpleNamespace(perf_counter=lambda: now))
    for first, stop in batches.paced(1000):
        now += seconds_each * (stop - first)
        spans.append(range(first, stop))
    assert [step for span in spans for step in span] == list(range(1000))
    assert max(map(len, spans)) <= max(0.1 / seconds_each, 1)
    assert len(spans) <= 4 + 1000 * seconds_each / 0.05
