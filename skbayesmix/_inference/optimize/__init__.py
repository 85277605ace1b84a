"""Modes and point estimates: where chains start, and what the EM variants return."""
