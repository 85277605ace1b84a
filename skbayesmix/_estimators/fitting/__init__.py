"""The one path from a user's table to a ``Result``, which every mixture's ``fit`` takes.

``settings`` checks the common parameters. ``preparation`` turns the encoded rows and a model into a
problem. ``inference`` samples or optimises the problem. ``reporting`` orders the components and
builds the result, and ``fit_warnings`` says where that result cannot be trusted.
"""
