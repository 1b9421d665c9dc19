"""Judging models against each other: PSIS-LOO, k-fold, lift and Gini."""
