"""Distributions that SciPy lacks or is slow at."""
