"""Components that follow a multivariate Student's t distribution over a group of columns.

=====================  ============================================================================
``family``             The Python side, helped by ``matrices`` and ``patterns``
``coordinates``        The layout of ``theta``, and the struct of rows and prior
``workspace``          The memory of the likelihood, and the terms that many rows share
``density``            The log density of rows
``intervals``          The corrections to the density for rounded values
``wide_intervals``     The probability of rounded values whose intervals are too wide for those
``likelihood``         The weighted log-likelihood, its gradient and its information
``prior``              The prior, which shrinks the scale matrices toward a common shape
``preconditioner``     The directions along which the sampler moves a block
=====================  ============================================================================

Throughout, d is the number of columns and n the degrees of freedom. A name such as ``by_total``
means the derivative with respect to the total. A *square* is a matrix stored as in
``_numerics/squares.py``: with padded rows, and as a single row if it is diagonal.
"""
