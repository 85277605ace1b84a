"""The family of p-values: a uniform null and decreasing beta densities."""
