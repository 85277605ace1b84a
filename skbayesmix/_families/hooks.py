"""The compiled operations through which a family plugs into the shared sampler.

A family keeps its rows and prior in a named tuple, its *model*, and registers one function per
hook for that class. A call to a hook is resolved from the model's class when the caller is
compiled, so it costs nothing and the caller can be cached on disk. The class name must be unique.

A component's parameters are unconstrained and come in *blocks* that are independent given the
allocations: one block per column, or a single block when the columns are dependent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from skbayesmix._numerics.jit import CALLEE_OPTIONS, F
from skbayesmix._typing import Array

Model = Any


class State(NamedTuple):
    """One value of all the parameters of a mixture."""

    log_weights: Array  # (n_components,)
    theta: Array  # (n_components, n_blocks, block_size)
    shared: Array  # (n_blocks, n_shared): logits of uniform parameters common to all components
    table: Array  # (n_blocks, table_size): whatever ``tabulate`` derives from ``shared``


_registry: dict[type, dict[str, Callable[..., Any]]] = {}


def implement(model_class: type, **functions: Callable[..., Any]) -> None:
    """Register the hooks of the family whose model is ``model_class``."""
    _registry[model_class] = {"tabulate": _no_table, **functions}


def _hook(declaration: F, **options: Any) -> F:
    @overload(declaration, jit_options={**CALLEE_OPTIONS, **options}, strict=False)
    def _select(*types: Any) -> Callable[..., Any]:
        return _registry[types[0].instance_class][declaration.__name__]

    return declaration


def borrowing_hook(declaration: F) -> F:
    """Declare a hook whose implementations neither allocate nor return an array."""
    return _hook(declaration, _nrt=False)


@_hook
def log_densities(model: Model, state: State) -> Array:
    """Return each component's log density at each row, shape (n_components, n_rows)."""
    raise NotImplementedError


@_hook
def statistics(model: Model, state: State, weights: Array) -> Array:
    """Sum what ``block_likelihood`` needs over rows, with weights (n_components, n_rows).

    The result has shape (n_components, n_blocks, n_statistics). If ``model.sufficient`` is false,
    it holds for this state only.
    """
    raise NotImplementedError


@_hook
def block_prior(
    model: Model, block: int, theta: Array, shared: Array, gradient: Array, information: Array
) -> float:
    """Return one block's log prior density, Jacobian included.

    Also write its gradient, and a positive guess at its curvature, both of shape (block_size,).
    """
    raise NotImplementedError


@_hook
def block_likelihood(
    model: Model, block: int, theta: Array, sums: Array, gradient: Array, information: Array
) -> float:
    """Return one block's log-likelihood from its statistics, and add its gradient.

    Unless ``information`` is empty, also add the Fisher information to its lower triangle.
    Derivatives only steer proposals: a rough one costs speed, never correctness.
    """
    raise NotImplementedError


@_hook
def update(model: Model, state: State, allocation: Array, rng: np.random.Generator) -> Array:
    """Return a new ``theta``, leaving its distribution given the allocation invariant."""
    raise NotImplementedError


@_hook
def maximise(
    model: Model, state: State, weights: Array, prior_weight: float, max_steps: int
) -> Array:
    """Return the ``theta`` that maximises weighted log-likelihood plus weighted log prior."""
    raise NotImplementedError


@_hook
def tabulate(model: Model, shared: Array) -> Array:
    """Return ``State.table``. Optional: for what is costly and depends on ``shared`` alone."""
    raise NotImplementedError


@_hook
def draw_prior(model: Model, shared: Array, rng: np.random.Generator) -> Array:
    """Draw one component from the prior. Optional: only jumps need it."""
    raise NotImplementedError


def _no_table(model: Model, shared: Array) -> Array:
    return np.empty((shared.shape[0], 0))
