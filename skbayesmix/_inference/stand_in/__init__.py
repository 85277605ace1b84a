"""A stand-in for the likelihood of many columns, whose cost does not grow with the rows.

Fix each row's memberships r at the mode. With its memberships p at any other state,

    log p(row) = sum over k of r_k log(weight_k f_k(row))  +  KL(r, p)  +  a constant.

A few *open* rows keep their likelihood. The others are *settled*: their first terms add up to a
function of each block alone, which ``settled`` holds as sufficient statistics or as ``nodes``.

Their divergences add up to the *remainder*, which vanishes where classes are certain. Elsewhere its
quadratic part is the missing information (Louis, 1982), one matrix; see ``divergences``. What that
misses is estimated from the open rows, which are a sample (Quiroz, Kohn, Villani and Tran, 2019).

``building`` chooses the open rows, and checks the result against all rows. ``terms`` is what the
sampler evaluates. Without the remainder, this is the posterior of a mixture in which some rows have
fractional labels, so a Gibbs sweep keeps that, and a second stage then accepts by the remainder.
"""
