"""From a spec and its files to a clean, coded portfolio for each peril."""
