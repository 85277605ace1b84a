"""The engine: samplers and optimisers for any model, which know nothing of particular families.

``execution`` is the entry to the samplers. It has ``plan`` choose the algorithms, and then calls
``sampling`` for the general sampler, or ``collapsed`` for the samplers that integrate the
parameters out. ``optimize.point_estimates`` is the entry to EM and its variants.

``target`` evaluates the posterior at a ``point``. Before the general sampler runs, ``preparation``
has ``search`` find the modes, and may replace many rows by ``compression`` or by a ``surrogate``
likelihood. The chains begin at ``starts``, move by the Markov ``kernels``, and are tuned by
``adaptation``. ``runner`` runs them in parallel.
"""
