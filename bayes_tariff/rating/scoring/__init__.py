"""Pricing a table of policies from a fit, with no PyMC."""
