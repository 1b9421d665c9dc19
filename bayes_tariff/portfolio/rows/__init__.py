"""What each row of a table must hold, and what is said of the rows that do not."""
