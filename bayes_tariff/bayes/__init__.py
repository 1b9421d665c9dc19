"""The Bayesian route: the PyMC model, its mode, its draws and their diagnostics."""

import warnings

# ArviZ 0.23 announces version 1 when PyMC imports it. We support both, so it tells users nothing.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
