"""What the two texture estimators share."""

from typing import Any

from sklearn.base import BaseEstimator

# Raise this when a stored attribute changes, and migrate in __setstate__.
PICKLE_FORMAT = 1


class TextureEstimator(BaseEstimator):
    """An estimator whose samples are not rows, and whose pickles carry a format number."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["_format"] > PICKLE_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} has pickle format {state['_format']}, which is newer "
                f"than {PICKLE_FORMAT}. Upgrade skbayesmix to load it."
            )
        super().__setstate__({name: v for name, v in state.items() if name != "_format"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags
