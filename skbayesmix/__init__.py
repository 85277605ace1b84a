"""Bayesian mixture models for data that is not Gaussian."""

__version__ = "0.1.0"
