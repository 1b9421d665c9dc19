"""What `init` makes of a file: the role of each column, and a commented spec."""
