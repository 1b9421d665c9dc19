"""Running a PyMC model's own graph, with its gradient, without compiling it.

PyTensor spends ten seconds or more compiling a model that then samples in one. So `translate`
rewrites the graph as a short list of array instructions, and `machine`, compiled once for all
models, runs that list forwards for the value and backwards for the gradient. The PyMC model
stays the only definition of the density.
"""

from bayes_tariff.bayes.tape.translate import Tape, translate

__all__ = ["Tape", "translate"]
