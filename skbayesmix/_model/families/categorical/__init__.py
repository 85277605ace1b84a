"""The categorical family, for columns with unordered levels."""
