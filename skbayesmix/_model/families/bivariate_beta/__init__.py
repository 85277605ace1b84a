"""The bivariate beta family of Olkin and Liu, for dependent bounded columns."""
