"""The public functions and their results, and the commands that call them."""
