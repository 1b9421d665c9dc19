"""An accelerator: a PyTensor graph run, with its gradient, without compiling it.

PyTensor spends ten seconds or more compiling a model that then samples in one. So `translate`
rewrites the graph as a short list of array instructions, and `machine`, compiled once for all
models, runs that list forwards for the value and backwards for the gradient (Griewank and Walther
2008, chapter 3). No fit relies on it unchecked: see `bayes.evaluator`.
"""

from bayes_tariff.bayes.tape.translate import Tape, translate

__all__ = ["Tape", "translate"]
