"""The Bayesian route: the PyMC model, its mode, its draws and their diagnostics."""

import os
import tempfile
import warnings

# ArviZ 0.23 announces version 1 when PyMC imports it. We support both, so it tells users nothing.
warnings.filterwarnings("ignore", category=FutureWarning, module=r"arviz\Z")

if not os.access(os.path.expanduser("~"), os.W_OK):  # PyTensor and ArviZ make their caches there
    _cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ.setdefault("XDG_CACHE_HOME", _cache.name)
    _flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in _flags:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_cache.name},{_flags}"
