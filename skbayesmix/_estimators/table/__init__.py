"""The mixture of several families over one table."""
