"""Distributions that SciPy lacks or is slow at."""

from skbayesmix.stats import bivariate_beta, stable

__all__ = ["bivariate_beta", "stable"]
