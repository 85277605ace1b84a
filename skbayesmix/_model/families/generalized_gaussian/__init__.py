"""The generalized Gaussian family, for real columns with light or heavy tails."""
