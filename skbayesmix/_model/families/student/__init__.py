"""Components that follow a multivariate Student's t over a group of columns.

``coordinates`` has the parameters. ``density`` scores rows, with ``cells`` and ``wide`` for rounded
values, and ``likelihood`` sums them up; both work in a ``room``. ``prior`` pulls toward a common
shape, and ``frame`` has the directions that moves take. ``family`` is the Python side, with
``matrices`` and ``patterns``.
"""
