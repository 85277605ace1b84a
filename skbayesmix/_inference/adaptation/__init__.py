"""What the chains learn during warm-up, all of which is frozen before the first kept draw.

Start with ``stages``. After each stage it refits the modes' approximations (``mixture_proposal``
and ``covariance``) or the blocks' independence ``proposals``, and chooses the moves' ``repeats``.
"""
