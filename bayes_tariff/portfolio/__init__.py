"""Read files, apply the row rules, code levels, and merge claim-free policies."""
