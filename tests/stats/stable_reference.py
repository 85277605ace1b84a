"""High-precision values of the standard S0 stable distribution, by Fourier inversion in mpmath.

This shares no formula with the package, which uses Zolotarev's integral. To rewrite the stored
values, which takes a few minutes, run ``python -m tests.stats.stable_reference``.
"""

import itertools
from pathlib import Path

import mpmath
import numpy as np

PATH = Path(__file__).with_suffix(".csv")
ALPHAS = [0.2, 0.3, 0.5, 0.7, 0.9, 0.96, 1.0, 1.04, 1.1, 1.5, 1.9]
ALPHAS += [
    base + step * size for base, step in [(1, -1), (1, 1), (2, -1)] for size in (1e-3, 1e-6, 1e-10)
]
BETAS = [0.0, 0.03, 0.5, 1 - 1e-6, 1.0]
CUTOFF = -130.0  # the log of a negligible integrand


def load():
    """Return the stored columns alpha, beta, z, log density and distribution function."""
    return np.loadtxt(PATH, delimiter=",", unpack=True)


def exponent(library, alpha, beta, z, log_t):
    """Return log(exp(-i z t) * characteristic function), with NumPy or mpmath."""
    t = library.exp(log_t)
    if alpha == 1:
        return -t * (1 + 1j * (z + 2 * beta * log_t / library.pi))
    excess = t * library.expm1((alpha - 1) * log_t)
    return -t - excess + 1j * (beta * library.tan(library.pi * alpha / 2) * excess - z * t)


def choose_ray(alpha, beta, z):
    """Return the angle of the ray on which the integrand turns least, and its last log radius."""
    log_radius = np.arange(-40.0, np.log(-2 * CUTOFF) / alpha + 3, 0.02)
    on_real_axis = -np.exp(alpha * log_radius)
    candidates = []
    for angle in np.linspace(-1.5, 1.5, 121):
        values = exponent(np, alpha, beta, z, log_radius + 1j * angle)
        # The path may leave the ray for the real axis once the integrand is negligible on both.
        joins = np.flatnonzero((values.real < CUTOFF) & (on_real_axis < CUTOFF))
        if joins.size and values.real[: joins[0]].max() < 5:
            end = np.flatnonzero(values.real[: joins[0]] >= CUTOFF)[-1] + 1
            candidates.append((np.abs(np.diff(values.imag[:end])).sum(), angle, log_radius[end]))
    return min(candidates)[1:]


@mpmath.workdps(65)
def reference(alpha, beta, z):
    """Return the log density and the distribution function; the former is NaN if it is lost."""
    angle, log_end = choose_ray(alpha, beta, z)
    alpha, beta, z = (mpmath.mpf(float(value)) for value in (alpha, beta, z))

    def terms(s):
        log_t = mpmath.mpc(log_end - 6 / alpha + s - mpmath.exp(-s), angle)
        value = mpmath.exp(exponent(mpmath, alpha, beta, z, log_t)) * (1 + mpmath.exp(-s))
        return np.array([(value * mpmath.exp(log_t)).real, value.imag]) / mpmath.pi

    noise = mpmath.exp(log_end + CUTOFF + 5)
    step, count = mpmath.mpf(0.25), int(4 * (6 + 6 / alpha)) + 2
    total = step * sum(terms(-6 + k * step) for k in range(count))
    while True:  # the trapezoidal rule, with ever half the step
        middle = step * sum(terms(-6 + (k + 0.5) * step) for k in range(count))
        change, total = abs(middle - total), (middle + total) / 2
        step, count = step / 2, 2 * count
        if change[0] < 1e-11 * abs(total[0]) + noise and change[1] < 1e-13:
            break
    log_density = mpmath.log(total[0]) if total[0] > 1e10 * noise else np.nan
    return float(log_density), float(0.5 - angle / mpmath.pi - total[1])


def points(alpha, beta, rng):
    """Return points in the body, the left shoulder, both tails and either side of the split."""
    signs = np.array([-1.0, 1.0])
    split = -beta * np.tan(np.pi * alpha / 2) if abs(alpha - 1) > 1e-4 else 0.0
    return np.concatenate(
        [
            rng.uniform(-1, 3, 2),
            -rng.uniform([1, 2, 3], [2, 3, 10]),
            signs * 10 ** rng.uniform(0.7, 2, 2),
            signs * 10 ** rng.uniform(2, 8, 2),
            signs * 1e12,
            split + signs * 10 ** rng.uniform(-1.3 / alpha, 0, 2),
        ]
    )


def main():
    rng = np.random.default_rng(0)
    with PATH.open("w") as file:
        print("# alpha,beta,z,log density,distribution function", file=file)
        for alpha, beta in itertools.product(ALPHAS, BETAS):
            for point in points(alpha, beta, rng):
                z = float(f"{point:.9g}")
                log_density, probability = reference(alpha, beta, z)
                print(f"{alpha},{beta},{z},{log_density:.10f},{probability:.11g}", file=file)


if __name__ == "__main__":
    main()
