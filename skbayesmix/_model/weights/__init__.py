"""Models of the mixture's weights."""
