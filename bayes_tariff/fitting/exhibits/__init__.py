"""The tables that show a fit to its reviewer. No price depends on them."""
