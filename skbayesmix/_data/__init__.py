"""Tables whose columns differ in type: reading them, their levels, and writing them back."""
