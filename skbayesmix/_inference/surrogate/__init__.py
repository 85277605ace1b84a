"""A surrogate for the likelihood of a long table, whose cost does not grow with the rows.

Fix each row's memberships r at the mode. With the row's memberships p at any other state,

    log p(row) = sum over k of r_k log(weight_k f_k(row))  +  KL(r, p)  +  a constant.

A few *exact rows* keep their likelihood. The others are *summarised rows*. Their first terms add up
to a function of each block alone, which ``summarised`` holds as sufficient statistics or as a few
weighted ``nodes``.

The divergences KL(r, p) of the summarised rows add up to the *remainder*, which vanishes where the
rows' components are certain. Elsewhere the quadratic part of the remainder is the missing
information (Louis, 1982), a single matrix; see ``divergences``. What the quadratic part misses is
estimated from the exact rows, which are then a sample (Quiroz, Kohn, Villani and Tran, 2019).

``choosing`` picks the exact rows, ``building`` checks the surrogate against all rows, and ``terms``
is what the sampler evaluates. Without the remainder, the surrogate is a mixture in which some rows
have known, fractional labels. A Gibbs sweep leaves the posterior of that mixture invariant, and a
second stage then accepts or rejects the sweep by the change in the remainder.
"""
