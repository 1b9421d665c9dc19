"""The Bayesian route: the PyMC model, its mode, its draws and their diagnostics."""
