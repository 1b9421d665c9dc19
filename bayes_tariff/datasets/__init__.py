"""Public portfolios, and a simulator of portfolios with known truth."""

from bayes_tariff.datasets.catalogue import load
from bayes_tariff.datasets.simulation import Simulation, simulate

__all__ = ["Simulation", "load", "simulate"]
