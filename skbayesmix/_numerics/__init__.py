"""Compilation, and the numerical building blocks of compiled code."""
