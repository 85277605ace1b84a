"""Samplers over the classes of a conjugate family, with K fixed or inferred.

``gibbs`` and ``split_merge`` move a ``partition`` of single rows, with the parameters integrated
out. ``dirichlet_process`` is for merged rows with large counts. ``sampling`` runs either.
"""
