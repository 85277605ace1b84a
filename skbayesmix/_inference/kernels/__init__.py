"""Markov kernels that leave the posterior invariant. Start with ``iteration``, which runs them.

Each move reads the current point, fills and evaluates a trial point, and returns whether to accept
the trial. The moves are the Gibbs sweep (``gibbs``), two *joint updates* of all parameters with the
allocation summed out (``crank_nicolson`` and ``hamiltonian``), the ``mode_jump``, and the
``reversible_jump`` between numbers of components.
"""
