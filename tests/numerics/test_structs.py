import gc
import pickle
import sys
from collections.abc import Callable

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from skbayesmix._numerics.jit import ABSENT, Struct, callback, kernel
from skbayesmix._numerics.variates import binomial, gamma_variate, normal, uniform
from skbayesmix._typing import Strided3D, Vector


class Part(Struct):
    values: Strided3D
    factor: float = 1.0


class Whole(Struct):
    parts: tuple[Part, ...]
    read: Callable[[Part], float] = ABSENT
    n_read: int = 0
    total: float = 0.0
    is_read: bool = False


@callback
def _read_last(part: Part) -> float:
    return part.factor * part.values[-1, -1, -1]


@callback
def _read_first(part: Part, offset: int) -> float:
    return part.values[0, 0, offset]


@kernel
def _read_all(whole: Whole) -> None:
    for g in range(len(whole.parts)):
        whole.total += whole.read(whole.parts[g])
        whole.n_read += 1
    whole.is_read = True


blocks = arrays(float, st.tuples(*[st.integers(1, 4)] * 3), elements=st.integers(-99, 99))


@given(st.lists(blocks, max_size=4), st.sampled_from([1, 2, -1]))
def test_compiled_code_reads_and_writes_what_python_sees(values, step):
    views = [each.transpose(2, 0, 1)[::step] for each in values]
    whole = Whole(parts=tuple(Part(values=view, factor=2) for view in views), read=_read_last)
    for each in (pickle.loads(pickle.dumps(whole)), whole):
        _read_all(each)
        assert each.total == 2 * sum(view[-1, -1, -1] for view in views)
        assert (each.n_read, each.is_read) == (len(views), True)


def test_a_struct_keeps_alive_all_that_it_points_to():
    whole = Whole(parts=(Part(values=np.full((50, 50, 50), 3.0)),), read=_read_last)
    gc.collect()
    np.ones((50, 50, 50))
    _read_all(whole)
    assert whole.total == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: Part(values=np.zeros((1, 1, 1), dtype=np.float32)),
        lambda: Part(values=np.zeros(3)),
        lambda: Part(),
        lambda: Whole(parts=(Whole(parts=()),)),
        lambda: Whole(parts=(), read=_read_first),
        lambda: _read_all(Part(values=np.zeros((1, 1, 1)))),
    ],
)
def test_what_compiled_code_would_misread_is_refused(build):
    with pytest.raises(TypeError):
        build()


def test_an_array_cannot_be_swapped_behind_the_pointer():
    with pytest.raises(AttributeError, match="replace"):
        Part(values=np.zeros((1, 1, 1))).values = np.ones((1, 1, 1))


@kernel
def _draw(n_trials: int, probability: float, values: Vector, rng: np.random.Generator) -> None:
    values[0], values[1] = uniform(rng), normal(rng)
    values[2], values[3] = (
        gamma_variate(n_trials * probability, rng),
        binomial(n_trials, probability, rng),
    )


@given(st.integers(0, 2**32), st.integers(0, 10**12), st.floats(0, 1))
def test_compiled_code_draws_as_numpy_does(seed, n_trials, probability):
    ours, rng, values = np.random.default_rng(seed), np.random.default_rng(seed), np.empty(4)
    _draw(n_trials, probability, values, ours)
    expected = [
        rng.random(),
        rng.normal(),
        rng.gamma(n_trials * probability),
        rng.binomial(n_trials, probability),
    ]
    np.testing.assert_array_equal(values, expected)
    assert ours.random() == rng.random()


def test_no_python_code_runs_inside_a_kernel_where_ctrl_c_would_crash_it():
    def spy(frame, event, _argument):
        if event == "call":
            called.append(frame.f_code.co_name)

    called, whole = [], Whole(parts=(Part(values=np.ones((1, 1, 1))),), read=_read_last)
    entries = [
        each.load().overloads[each.signature.args].entry_point for each in (_read_all, _draw)
    ]
    values, rng = np.empty(4), np.random.default_rng(0)
    state = rng.bit_generator.ctypes.bit_generator.value
    sys.setprofile(spy)
    try:
        entries[0](whole), entries[1](5, 0.5, values, state)
    finally:
        sys.setprofile(None)
    assert (called, whole.n_read) == ([], 1)
