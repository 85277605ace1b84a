"""Examples. Run each from the top folder, as in ``python -m examples.quickstart``."""
