"""Samplers over the classes of a conjugate family, with the number of components fixed or inferred.

A *class* is a component that holds rows. ``gibbs`` and ``split_merge`` change a ``partition`` of
single rows into classes, with the parameters integrated out. ``dirichlet_process`` is for merged
rows with large counts. ``sampling`` runs either sampler.
"""
