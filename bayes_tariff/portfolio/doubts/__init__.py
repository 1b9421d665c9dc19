"""Doubts on the portfolio as a whole, and on what the spec says of it."""
