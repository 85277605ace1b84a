"""The mixture for p-values."""
