"""The classical route, in NumPy and SciPy. It knows nothing of PyMC."""
