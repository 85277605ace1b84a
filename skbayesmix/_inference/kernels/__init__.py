"""Markov kernels that leave the posterior invariant. ``iteration`` runs them in turn.

Each move reads the current point, fills and evaluates a trial point, and says whether to accept it.
"""
