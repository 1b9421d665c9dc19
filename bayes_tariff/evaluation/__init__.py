"""Judging models: MAP against classical, PSIS-LOO, k-fold, lift and Gini."""
