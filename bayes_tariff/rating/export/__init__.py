"""The filed table for a rating engine: as JSON, and as SQL that is made from that JSON alone."""
