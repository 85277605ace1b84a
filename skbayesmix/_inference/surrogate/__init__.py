"""A stand-in for the likelihood of many columns, whose cost does not grow with the rows.

Fix each row's memberships r at the mode. With its memberships p at any other state,

    log p(row) = sum over k of r_k log(weight_k f_k(row))  +  KL(r, p)  +  a constant.

A few *open* rows keep their likelihood. The others are *settled*: their first terms add up to a
function of each block alone, which ``settled`` holds as sufficient statistics or as ``nodes``.

Their divergences add up to the *remainder*, which vanishes where classes are certain. Elsewhere its
quadratic part is the missing information (Louis, 1982), one matrix; see ``divergences``. What that
misses is estimated from the open rows, which are a sample (Quiroz, Kohn, Villani and Tran, 2019).

``choosing`` finds the open rows, ``building`` checks the result against all rows, and ``terms`` is
what the sampler evaluates. Without the remainder, this is a mixture in which some rows have known,
fractional labels. A Gibbs sweep keeps that, and a second stage then accepts by the remainder.
"""
