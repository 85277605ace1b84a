"""The negative binomial family, for counts."""
