"""What a user sees while code compiles, and compiling without numba's private names."""

import ctypes
import faulthandler
import gc
import json
import os
import signal
import subprocess
import sys
import threading

import numba
import numpy as np
import pytest

from skbayesmix import GGMixture, _precompile, precompile
from skbayesmix._numerics import linear
from skbayesmix._numerics.jit import cache, kernel, loading, shortcuts
from tests.helpers import ROOT, quick, run_python, simulate

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def first_time(tmp_path, monkeypatch):
    """Return two small kernels, in what looks like a new process on a new machine."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loading, "_announced", threading.Event())
    monkeypatch.delenv(loading.QUIET_VARIABLE, raising=False)
    return [kernel(linear._factorise.function) for _ in range(2)]


def test_compiling_is_announced_once_and_reading_the_cache_never(first_time, capsys, monkeypatch):
    first_time[0].load()
    monkeypatch.setattr(numba.config, "CACHE_DIR", numba.config.CACHE_DIR + "/other")
    first_time[1].load()
    assert tuple(capsys.readouterr()) == ("", loading.NOTICE + "\n")
    loading._announced.clear()
    kernel(linear._factorise.function).load()
    assert tuple(capsys.readouterr()) == ("", "")
    assert gc.isenabled()


def test_the_notice_can_be_switched_off(first_time, capsys, monkeypatch):
    monkeypatch.setenv(loading.QUIET_VARIABLE, "1")
    first_time[0].load()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("verbose", [False, True])
def test_precompile_shows_progress_in_place_of_the_notice(first_time, capsys, monkeypatch, verbose):
    monkeypatch.setattr(_precompile, "every_entry", lambda: first_time)
    precompile(verbose)
    shown = capsys.readouterr().err
    assert ("2/2" in shown, loading.NOTICE in shown) == (verbose, False)
    assert all(map(cache.is_saved, first_time))


def test_precompile_warns_if_nothing_could_be_saved(first_time, monkeypatch):
    def fail(*_):
        raise OSError

    monkeypatch.setattr(_precompile, "every_entry", lambda: first_time)
    monkeypatch.setattr(os, "replace", fail)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        precompile(False)


@pytest.mark.slow
def test_after_the_command_nothing_compiles(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "skbayesmix"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (result.returncode, "100%" in result.stderr, str(tmp_path) in result.stdout) == (
        0,
        True,
        True,
    )
    code = """
        from numba.core import event
        from skbayesmix import GGMixture, image, stats
        from tests.estimators.test_process import CHAINS
        with event.install_recorder("numba:run_pass") as passes:
            for estimator, X, weights in CHAINS.values():
                estimator.fit(X, sample_weight=weights).score(X)
                if hasattr(estimator, "cdf"):
                    estimator.cdf(X)
            mixture = GGMixture(algorithm="sem").fit(CHAINS["GGMixture"][1])
            image.mixture_distance(mixture, mixture)
            stats.stable.logpdf(0, 1.5, 0)
        print(len(passes.buffer))
    """
    assert run_python(code, env=environment) == "0"


def test_without_the_jit_the_import_works_and_a_fit_says_why_not():
    code = """
        import skbayesmix, skbayesmix.image, skbayesmix.stats
        try:
            skbayesmix.GGMixture(1).fit([[0.0], [1.0]])
        except RuntimeError as error:
            print(error)
    """
    assert "NUMBA_DISABLE_JIT" in run_python(code, env={**os.environ, "NUMBA_DISABLE_JIT": "1"})


@POSIX
def test_a_signal_handler_installed_from_c_is_kept(first_time):
    installed = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    pythons = installed(signal.SIGINT)
    faulthandler.register(signal.SIGINT, file=sys.__stderr__)
    try:
        foreign = installed(signal.SIGINT)
        first_time[0](np.eye(2))
        quick(GGMixture).fit(simulate(GGMixture)[0])
        assert installed(signal.SIGINT) == foreign != pythons
    finally:
        faulthandler.unregister(signal.SIGINT)


@POSIX
@pytest.mark.slow
def test_ctrl_c_while_compiling_is_never_lost_and_leaves_the_compiler_usable(tmp_path):
    code = """
        import os, signal, threading
        from skbayesmix._inference.kernels.iteration import iterate
        from skbayesmix._numerics.linear import cholesky
        signal.signal(signal.SIGINT, signal.default_int_handler)
        heard = 0
        for attempt in range(10):
            threading.Timer(0.03 * (attempt + 1), os.kill, [os.getpid(), signal.SIGINT]).start()
            try:
                iterate.load()
            except KeyboardInterrupt:
                heard += 1
        print(heard, iterate.machine_code, cholesky([[4.0]])[0, 0])
    """
    assert run_python(code, env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}) == "10 None 2.0"


UNTESTED_NUMBA = """
        import json, numba
        numba.version_info = numba.version_info._replace(short=(99, 0))
        from skbayesmix._numerics.jit import shortcuts
        assert not shortcuts.ENABLED
        del shortcuts._pipeline, shortcuts._unliteral_dispatcher
"""


def test_an_untested_numba_gets_no_private_name():
    assert shortcuts.ENABLED == (numba.version_info.short in shortcuts.TESTED)
    code = """
        import pytest
        assert shortcuts.private_options("kernel", False, False) == {}
        tests = ["tests/numerics/test_structs.py", "-q", "-p", "no:cacheprovider"]
        raise SystemExit(pytest.main(tests))
    """
    assert "passed" in run_python(UNTESTED_NUMBA + code)


@pytest.mark.slow
def test_every_sampler_gives_the_same_fit_on_an_untested_numba(tmp_path):
    code = """
        import json, warnings
        from sklearn.base import clone
        from tests.estimators.test_process import CHAINS
        warnings.simplefilter("ignore")
        brief = {"n_warmup": 0, "n_draws": 4}
        fits = [clone(m).set_params(**brief).fit(X, sample_weight=w) for m, X, w in CHAINS.values()]
        print(json.dumps([fit.score(X) for fit, (_, X, _) in zip(fits, CHAINS.values())]))
    """
    plain = run_python(UNTESTED_NUMBA + code, env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)})
    np.testing.assert_allclose(json.loads(plain), json.loads(run_python(code)), rtol=1e-5)
