"""Observations that are intervals, such as rounded values."""
