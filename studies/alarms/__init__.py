"""How often `monitor` flags what has not changed, and how often it finds what has."""
