"""The rate table for other engines: JSON, SQL, and the workbook's sheet of formulas.

An export takes a `RateTable`, and turns cells into levels only by its `cell_rules`.
"""
