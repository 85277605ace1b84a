"""Component families: densities, priors, updates given allocations, M-steps and starts."""
