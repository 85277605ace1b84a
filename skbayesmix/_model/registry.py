"""The registry of families. A new family adds its entry to ``_ENTRIES``."""

from skbayesmix._model.families.base import Family
from skbayesmix._model.families.bernoulli.family import BernoulliFamily
from skbayesmix._model.families.beta.entry import BETA
from skbayesmix._model.families.bivariate_beta.entry import BIVARIATE_BETA
from skbayesmix._model.families.categorical.entry import BERNOULLI_COLUMN, CATEGORICAL
from skbayesmix._model.families.count.entry import COUNT
from skbayesmix._model.families.entry import FamilyEntry
from skbayesmix._model.families.generalized_gaussian.entry import GENERALIZED_GAUSSIAN
from skbayesmix._model.families.p_values.family import PValueFamily
from skbayesmix._model.families.stable.entry import STABLE
from skbayesmix._model.families.student.entry import STUDENT

_ENTRIES = (
    CATEGORICAL,
    BERNOULLI_COLUMN,
    STUDENT,
    BIVARIATE_BETA,
    COUNT,
    BETA,
    GENERALIZED_GAUSSIAN,
    STABLE,
)

# The families that the columns of a table can have, by name.
FAMILIES: dict[str, FamilyEntry] = {entry.name: entry for entry in _ENTRIES}

# Every class of family that a fitted mixture can hold. The last two serve one estimator each.
FAMILY_CLASSES: tuple[type[Family], ...] = (
    *(entry.family_class for entry in _ENTRIES),
    BernoulliFamily,
    PValueFamily,
)


def entry_of(family: Family) -> FamilyEntry:
    """Return the entry of a family that is part of a table's model."""
    return next(entry for entry in _ENTRIES if type(family) is entry.family_class)
