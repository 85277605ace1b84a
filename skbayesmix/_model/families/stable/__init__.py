"""The stable family, for real columns with very heavy tails."""
