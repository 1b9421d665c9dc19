"""What the user asks for: TOML or Python in, one validated immutable object out."""
