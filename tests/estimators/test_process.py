"""Workers, threads, forks, interrupts and caches."""

import os
import pickle
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import skbayesmix
from skbayesmix import BayesianBetaMixture, BernoulliMixture, ComponentSearch, StableMixtureRJ
from skbayesmix._inference import runner
from skbayesmix._inference.parcel import Parcel
from tests.helpers import (
    ALL,
    ROOT,
    assert_same_draws,
    copy_package,
    over,
    quick,
    run_python,
    short_chains,
    simulate,
)

# One estimator for each kind of chain, with its rows and weights.
CHAINS = {
    **{cls.__name__: (quick(cls, n_chains=3), simulate(cls)[0], None) for cls in ALL},
    "jumps": (quick(StableMixtureRJ, "auto"), simulate(StableMixtureRJ, 900)[0][:, :1], None),
    "collapsed": (quick(BernoulliMixture, "auto"), simulate(BernoulliMixture)[0], None),
    "process": (
        quick(BernoulliMixture, "auto", n_components_prior="dirichlet_process"),
        simulate(BernoulliMixture)[0],
        100,
    ),
}


def _fit(name, **parameters):
    estimator, X, weights = CHAINS[name]
    return clone(estimator).set_params(**parameters).fit(X, sample_weight=weights)


@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.parametrize("name", CHAINS)
@short_chains
def test_backends_give_identical_draws(name, backend):
    expected = _fit(name)
    with parallel_config(backend):
        assert_same_draws(_fit(name, n_jobs=2), expected)


@pytest.mark.parametrize("name", CHAINS)
@short_chains
def test_draws_do_not_depend_on_where_chains_pause(monkeypatch, name):
    expected = _fit(name, thin=3)
    monkeypatch.setattr(runner, "_CALL_SECONDS", 0.0)
    monkeypatch.setattr(runner, "_ROUND_SECONDS", 0.002)
    model = _fit(name, thin=3)
    assert_same_draws(model, expected)
    assert model.score(CHAINS[name][1]) == expected.score(CHAINS[name][1])


def test_processes_do_not_get_the_rows_in_every_round(monkeypatch):
    expected, sent, state_of = _fit("GGMixture", thin=300), [], Parcel.__getstate__

    def counted(parcel):
        state = state_of(parcel)
        sent.append(state["_contents"] is not None)
        return state

    monkeypatch.setattr(Parcel, "__getstate__", counted)
    with parallel_config("loky"):
        assert_same_draws(_fit("GGMixture", thin=300, n_jobs=2), expected)
    # A worker that is slow to start may miss the first two copies, and the next may miss it too.
    assert 2 <= sum(sent) <= len(sent) / 2


def test_a_parcel_opens_only_where_its_value_has_been():
    parcel = Parcel(["rows"])
    label, whole = parcel, parcel.enclosed()
    for _ in range(2):  # Dask pickles a task again on its way
        label, whole = pickle.loads(pickle.dumps((label, whole)))
    assert b"rows" not in pickle.dumps(parcel)
    assert label.open() is None
    assert whole.open() == ["rows"]
    assert label.open() is whole.open()


@short_chains
def test_dask_gives_identical_draws_and_searches():
    from dask.distributed import Client, LocalCluster

    expected = {name: _fit(name) for name in CHAINS}
    estimator, X, _ = CHAINS["GGMixture"]
    search = ComponentSearch(estimator, [1, 2, 3])
    bics = search.fit(X).results_["bic"]
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, parallel_config("dask"):
        for name, fit in expected.items():
            assert_same_draws(_fit(name, n_jobs=2), fit)
        np.testing.assert_array_equal(search.set_params(n_jobs=2).fit(X).results_["bic"], bics)
        assert all(client.run(lambda: "skbayesmix._inference" in sys.modules).values())


@short_chains
def test_fits_in_several_threads():
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(_fit, [*CHAINS, *CHAINS]))
    for first, second in zip(fits, fits[len(CHAINS) :], strict=False):
        assert_same_draws(first, second)


@over(ALL)
def test_generators_seed_like_integers(cls):
    X, _ = simulate(cls, 50)
    for make in (np.random.default_rng, np.random.RandomState):
        first, second, third = (quick(cls, random_state=make(seed)).fit(X) for seed in (1, 1, 2))
        assert_same_draws(first, second)
        assert not np.array_equal(first.weights_, third.weights_)


SMALL_FIT = """
        import numpy as np, skbayesmix
        X = np.random.default_rng(0).beta(2, 5, (50, 1))
        fit = lambda **more: skbayesmix.BayesianBetaMixture(1, random_state=0, **more).fit(X)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fit_after_a_fork():
    code = """
        import multiprocessing
        expected = fit(n_jobs=2).alpha_
        def child():
            assert fit(n_jobs=2).alpha_ == expected
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join(120)
        print(process.exitcode)
    """
    assert run_python(SMALL_FIT + code) == "0"


def test_fit_in_a_thread_that_outlives_the_main_thread():
    code = """
        import threading
        def work():
            threading.main_thread().join()
            from skbayesmix import GGMixture, StableMixtureRJ
            from skbayesmix._numerics.waiting import interruptibly
            X = [[float(x % 7 + x % 11)] for x in range(60)]
            for cls, n_jobs in [(StableMixtureRJ, None), (GGMixture, 2)]:
                print(cls(2, n_draws=9, n_warmup=9, n_jobs=n_jobs).fit(X).n_components_)
            print(interruptibly(True, abs, -3))
        threading.Thread(target=work).start()
    """
    assert run_python(SMALL_FIT + code).split() == ["2", "2", "3"]


def test_a_second_process_compiles_nothing():
    code = """
        from numba.core import event
        from tests.helpers import ALL, quick, simulate
        with event.install_recorder("numba:run_pass") as compiled:
            for cls in ALL:
                X = simulate(cls)[0]
                quick(cls, cls().n_components).fit(X).score(X)
        print(len(compiled.buffer))
    """
    skbayesmix.precompile(verbose=False)
    assert run_python(code) == "0"


def test_importing_loads_no_extra():
    code = """
        import sys, sklearn.cluster
        before = set(sys.modules)
        import skbayesmix
        extras = {"matplotlib", "arviz", "pyrtools", "pandas", "dask", "skimage"}
        print(sorted(extras & (set(sys.modules) - before)))
    """
    assert run_python(code) == "[]"


@pytest.mark.slow
def test_an_install_with_no_writable_cache_fits(tmp_path):
    # Files where the folders would go block even root, whom permissions do not stop.
    copy_package(tmp_path)
    for marker in tmp_path.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    blocked = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "blocked")
    )
    code = SMALL_FIT + "        print(fit().converged_, skbayesmix.__file__)"
    output = run_python(code, cwd=tmp_path, env={**os.environ, **blocked})
    assert output.startswith(f"True {tmp_path}")
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_an_endless_fit_and_leaves_it_unfitted(n_jobs):
    code = f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        fit()
        model = skbayesmix.BayesianBetaMixture(thin=10**7, n_jobs={n_jobs})
        try:
            print("started", flush=True)
            model.fit(X)
        except KeyboardInterrupt:
            print([name for name in vars(model) if name.endswith("_")])
    """
    command = [sys.executable, "-c", textwrap.dedent(SMALL_FIT + code)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "[]\n"
        finally:
            process.kill()


@over(ALL)
def test_a_failed_fit_changes_nothing(cls):
    X, _ = simulate(cls)
    fresh, fitted = quick(cls), quick(cls).fit(X)
    scores = fitted.score_samples(X)
    for model in (fresh, fitted):
        with pytest.raises(ValueError, match="negative"):
            model.fit(X[:, :1], sample_weight=-1)
    with pytest.raises(NotFittedError):
        fresh.predict(X)
    assert not hasattr(fresh, "n_features_in_")
    np.testing.assert_array_equal(fitted.score_samples(X), scores)


def test_a_refit_forgets_the_last_fit():
    X, _ = simulate(BernoulliMixture)
    model = quick(BernoulliMixture, "auto").fit(X).set_params(n_components=2, algorithm="em").fit(X)
    assert not {"posterior_", "n_components_posterior_", "best_chains_"} & set(vars(model))


@over(ALL)
def test_short_chains_give_one_warning_that_says_what_to_do(cls):
    with pytest.warns(ConvergenceWarning, match="n_draws|n_warmup") as caught:
        model = quick(cls, n_draws=8).fit(simulate(cls)[0])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not model.converged_


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_the_progress_bar_is_shown_only_on_request(capsys, algorithm):
    X, _ = simulate(BayesianBetaMixture)
    quick(BayesianBetaMixture, algorithm=algorithm).fit(X)
    assert capsys.readouterr().err == ""
    quick(BayesianBetaMixture, algorithm=algorithm, verbose=1).fit(X)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "call", "advice"),
    [
        ("arviz", lambda model: model.to_arviz(), r"skbayesmix\[arviz\]"),
        ("matplotlib.pyplot", lambda model: skbayesmix.plot.trace(model), r"skbayesmix\[plot\]"),
        ("pandas", lambda model: model.summary().to_frame(), "pip install pandas"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, call, advice):
    model = _fit("BayesianBetaMixture")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=advice):
        call(model)
