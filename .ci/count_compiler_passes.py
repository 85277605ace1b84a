"""Fit and use one model, and print how many passes numba's compiler made meanwhile."""

import numpy as np
from numba.core import event

from skbayesmix import TableMixture

rng = np.random.default_rng(0)
groups = rng.integers(2, size=200)
X = np.c_[rng.normal(6 * groups), rng.normal(size=200), rng.binomial(3, 0.2 + 0.6 * groups)]
with event.install_recorder("numba:run_pass") as passes:
    labels = TableMixture(2, random_state=0).fit(X).predict(X)
if np.mean(labels == groups) < 0.95:
    raise SystemExit("The fit did not find the two groups.")
print(len(passes.buffer))
