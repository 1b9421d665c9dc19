"""The row rules: what each row of a table must hold, and what is said of those that do not."""
