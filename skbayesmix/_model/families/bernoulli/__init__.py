"""The Bernoulli family, for binary columns."""
