"""Do the intervals cover? On halves of real portfolios, and on simulations with known truth."""
