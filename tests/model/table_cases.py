"""The families that only a table has, each with an independent way to draw from its prior."""

import numpy as np
from scipy import stats

from skbayesmix._model.families.categorical.family import CategoricalFamily
from skbayesmix._model.families.count.family import CountFamily
from skbayesmix._model.families.student.family import StudentFamily
from tests.calibration import Case


def with_holes(family, share=0.2):
    """Return what simulates rows that are rounded to the family's steps, and partly missing."""

    def simulate(each, rng):
        X, steps = family.sample(each, rng), getattr(family, "resolution", 0)
        X = np.where(steps > 0, steps * np.rint(X / np.where(steps > 0, steps, 1)), X)
        return family.encode(np.where(rng.random(X.shape) < share, np.nan, X))

    return simulate


def draw_student_prior(rng, shape, size, is_full):
    """Return scale matrices in spreads and degrees of freedom, (*shape, ...), as the manual says.

    The common shape, which is returned last, is the same along the last axis of ``shape``.
    """
    n, eye = int(np.prod(shape)), np.eye(size)
    if is_full:
        common = stats.wishart(2 * size + 1, eye).rvs(n // shape[-1], rng)
        standard = stats.invwishart(2.75 + size + size**2 / 4, eye).rvs(n, rng)
    else:
        common = rng.chisquare(3, (n // shape[-1], size, 1)) * eye
        standard = eye / rng.chisquare(4, (n, size, 1))
    factor = np.linalg.cholesky(common.reshape(*shape[:-1], 1, size, size))
    matrices = factor @ standard.reshape(*shape, size, size) @ np.swapaxes(factor, -1, -2)
    freedom = 1 + 1 / (1 / rng.lognormal(np.log(10), 1.5, shape) + 1e-6)
    log_scales = rng.normal(-0.7, 2, shape) - np.log1p(size / freedom) / size
    factors = np.exp(2 * log_scales - np.linalg.slogdet(matrices)[1] / size)
    return matrices * factors[..., None, None], freedom, factor[..., 0, :, :]


def draw_student_means(rng, shape, size):
    distribution = stats.multivariate_t(np.zeros(size), df=3)
    return distribution.rvs(int(np.prod(shape)), rng).reshape(*shape, size)


def student(steps, is_full=True):
    size = len(steps)
    spread, below = np.array([2.0, 0.7, 1.0])[:size], np.tril_indices(size, -1)
    family = StudentFamily(
        resolution=np.array(steps, float),
        centre=np.array([0.5, -1.0, 0.0])[:size],
        spread=spread,
        reach=2 * spread,
        smallest_gap=np.zeros(size),
        narrowest=spread / 4,
        heaps=np.zeros(size),
        is_full=is_full,
    )

    def draw(rng, k):
        matrices, freedom, factor = draw_student_prior(rng, (k,), size, is_full)
        scales = np.sqrt(np.einsum("kii->ki", matrices))
        named = {
            "means": family.centre + spread * draw_student_means(rng, (k,), size),
            "scales": spread * scales,
            "correlations": (matrices / scales[:, None] / scales[..., None])[:, *below],
            "degrees_of_freedom": freedom[:, None],
        }
        diagonal = np.diag(factor)
        shared = [np.log(diagonal[1:] / diagonal[0]), *[(factor / diagonal)[below]] * is_full]
        return family.unconstrain(named)[0], np.concatenate(shared)[None]

    return Case(family, draw, with_holes(family))


def _categorical(rng, k):
    probabilities = np.hstack([rng.dirichlet(prior, k) for prior in CATEGORICAL.prior])
    return CATEGORICAL.unconstrain({"probabilities": probabilities})


def _count(rng, k):
    means, variances = np.moveaxis(COUNT.prior, -1, 0)
    return rng.normal(means, np.sqrt(variances), (k, 2, 2)), np.empty((2, 0))


CATEGORICAL = CategoricalFamily(np.array([[0.7, 1.5, 1.0], [2.0, 0.6, 0.9]]), np.array([0, 2]))
COUNT = CountFamily(np.array([[[1.0, 4.0], [-1.5, 5.0]], [[4.0, 4.0], [-3.0, 9.0]]]))
TABLE_CASES = {
    "categorical": Case(CATEGORICAL, _categorical, with_holes(CATEGORICAL)),
    "count": Case(COUNT, _count, with_holes(COUNT)),
    "student": student([0, 0, 0]),
    "student-pair": student([0, 0]),
    "student-diag": student([0, 0], is_full=False),
    "student-one-rounded": student([0, 1.0, 0]),
    "student-rounded": student([0.2, 0.5]),
}
