"""The scikit-learn face: a base class with one ``fit``, and a thin class per model."""
