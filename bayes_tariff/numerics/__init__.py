"""Numerical tools on plain arrays, with no knowledge of insurance."""
