"""Limits on a model and its files, set well above real use and checked before memory is spent."""

SPEC_BYTES = 1_000_000
FORMULA_LENGTH = 5_000
NESTING = 20
TERMS = 100
INTERACTION_ORDER = 4
COEFFICIENTS = 2_000  # levels of all the fixed and ordered terms of one formula
LEVELS = 50_000  # of any one variable or random term
OTHER_POOLED_LEVELS = 5_000  # of a formula's random terms, apart from the largest
GRID_LEVELS = 5_000  # of a surface, or of the curves for all the levels of a factor
PERILS = 50
OVERRIDES = 5_000
REGIONS = 3_000  # of a spatial term
UNDECLARED_NUMBERS = 100  # distinct numbers in a fixed factor that the spec does not declare
COLUMNS = 10_000
LINE_BYTES = 1_000_000  # of a line of text, or of a row whose quoted cells span lines
UNPACKED_BYTES = 2_000_000_000  # of a packed file that cannot be streamed, such as a workbook
SHEET_CELLS = 100_000_000  # from A1 to a sheet's last row and column
STORED_DRAWS = 400_000_000  # draws times levels
