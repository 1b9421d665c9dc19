"""A model laid over a portfolio: its terms, its rows and its cells. Both routes start here."""
