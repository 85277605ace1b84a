"""Time the stable log density against SciPy's, per point and including all set-up."""

import time

import numpy as np
from scipy.stats import levy_stable

from skbayesmix.stats import stable

N_POINTS = 100_000
N_SCIPY_POINTS = 500  # its cost per point does not depend on how many there are
LAWS = [(0.3, 0.5), (0.7, -0.9), (1.0, 0.5), (1.02, 0.3), (1.5, 0.0), (1.7, 1.0), (1.99, -0.5)]


def seconds_per_point(function, x, *arguments):
    """Return the best of three timings; neither library remembers anything between calls."""
    timings = []
    for _ in range(3):
        start = time.perf_counter()
        function(x, *arguments)
        timings.append(time.perf_counter() - start)
    return min(timings) / x.size


def main():
    levy_stable.parameterization = "S0"
    stable.logpdf(0.0, 1.5, 0.0)  # compile
    print("alpha   beta  ours (ns)  SciPy (ns)   ratio  median difference")
    for alpha, beta in LAWS:
        x = stable.rvs(alpha, beta, size=N_POINTS, random_state=0)
        few = x[:N_SCIPY_POINTS]
        ours = seconds_per_point(stable.logpdf, x, alpha, beta)
        theirs = seconds_per_point(levy_stable.logpdf, few, alpha, beta)
        difference = stable.logpdf(few, alpha, beta) - levy_stable.logpdf(few, alpha, beta)
        print(
            f"{alpha:5.2f} {beta:6.2f} {ours * 1e9:10.1f} {theirs * 1e9:11,.0f}"
            f" {theirs / ours:7,.0f} {np.median(np.abs(difference)):18.0e}"
        )


if __name__ == "__main__":
    main()
