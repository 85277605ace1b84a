"""The search for the posterior's modes, from which the chains and the EM runs start.

``partitions`` splits weighted points into parts. ``guesses`` and ``repairs`` use those splits to
propose partitions of the rows, and ``multistart`` runs EM briefly from each partition to collect
``local_optima``. ``mode_search`` optimises the best of these on all the rows and weighs them by
their mass. ``tempered_runs`` and ``side_modes`` look for modes that no partition leads to.
"""
