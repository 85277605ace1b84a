"""The beta family, for bounded columns."""
