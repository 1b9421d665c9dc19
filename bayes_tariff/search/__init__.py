"""The stepwise search for a spec. docs/search_method.md gives the method."""
