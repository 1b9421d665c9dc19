"""The stepwise search for a spec. docs/suggest.md gives the method."""
