"""Chains, sweeps, moves and EM variants, for any family."""
