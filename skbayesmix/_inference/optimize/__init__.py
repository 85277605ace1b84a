"""Optimisers of the posterior and of the likelihood.

``objective`` evaluates a posterior and runs EM on it, with the M-step of ``fisher_scoring``.
``modes`` optimises to a nearby mode, and ``laplace`` approximates the posterior there, with the
moments from ``priors`` for empty components. ``point_estimates`` maximises the likelihood, by an
``em_run`` of one of the ``em_variants``, in which ``pooling`` restrains degenerate components.
"""
