"""Another model's predictions, in a column of the portfolio, which `compare` ranks with the specs.

What the user says of a column (`requests`) settles how it is read (`reading`). Where it beats the
best spec (`gains`, by the specs' `factors`) is then put in words (`verdicts`).
"""
