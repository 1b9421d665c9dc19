"""Public portfolios, and a simulator of portfolios with known truth."""

from bayes_tariff.datasets.simulation import Simulation, simulate
from bayes_tariff.io.catalogue import load

__all__ = ["Simulation", "load", "simulate"]
