"""The scikit-learn estimators: presets of one fitting pipeline, a search and a classifier."""
