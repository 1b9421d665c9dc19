"""The kinds of note and error. docs/warnings.md has an entry for each, in lower case."""

from enum import StrEnum, auto


class Kind(StrEnum):
    def __repr__(self) -> str:
        return repr(self.value)

    # Only ever errors
    SPEC = auto()
    COLUMN = auto()
    LIMIT = auto()
    OUTPUT = auto()
    SAVED_FIT = auto()
    CLUSTER = auto()
    UNSURE = auto()
    OPEN_END = auto()

    # Files
    FILE = auto()
    ENCODING = auto()
    HIDDEN_ROWS = auto()
    PIVOT_TABLE = auto()
    LAYOUT_ROW = auto()
    TOTALS_ROW = auto()
    NOT_SELECTED = auto()
    FILTER_LIFTED = auto()

    # Rows and values
    INVALID_ROWS = auto()
    EMPTY_AS_ZERO = auto()
    NO_EXPOSURE = auto()
    NO_PREMIUM = auto()
    CLAIMS_WITHOUT_EXPOSURE = auto()
    CLAIMS_WITHOUT_PREMIUM = auto()
    CLAIMS_WITHOUT_COST = auto()
    FAR_VALUE = auto()
    MISSING_LEVEL = auto()
    SPELLINGS = auto()
    MERGE = auto()
    TIME_ZONE = auto()

    # Claims against exposure
    AS_OF = auto()
    END_INCLUSIVE = auto()
    TIME_WITHOUT_CLAIMS = auto()
    CLAIMS_WITHOUT_TIME = auto()
    POLICIES_WITHOUT_CLAIMS = auto()
    ONLY_ROWS_WITH_CLAIMS = auto()
    KNOWN_ONLY_AFTER_A_CLAIM = auto()
    UNPAID_COVER = auto()
    REPEATED_KEYS = auto()

    # Ledgers and perils
    CLAIMS_WITHOUT_POLICY = auto()
    CLAIMS_OUTSIDE_PERIODS = auto()
    REPEATED_LINES = auto()
    AMOUNTS_TO_DATE = auto()
    PARTIAL_CLAIMS = auto()
    CLAIM_DATES = auto()
    CLAIM_IDS = auto()
    RECOVERIES = auto()
    CLAIMS_WITHOUT_PERIL = auto()
    CLAIMS_WITHOUT_COVER = auto()
    NO_COVER = auto()

    # The rate level
    DEVELOPMENT = auto()
    INFLATION = auto()
    ON_LEVEL = auto()

    # What the spec may not mean
    EXPOSURE_NOT_NAMED = auto()
    UNIT_SLIP = auto()
    UNUSED = auto()
    UNUSED_COLUMN = auto()
    KEY_AS_LEVEL = auto()
    OFFSET = auto()
    NUMBERS_AS_LEVELS = auto()
    CODED_DATES = auto()
    TREND = auto()

    # The model and its fit
    NO_CLAIMS = auto()
    ALIASED = auto()
    EMPTY_BASE_CELL = auto()
    KNOTS = auto()
    LEVEL_END = auto()
    ISLANDS = auto()
    JUDGEMENT = auto()
    SEVERAL_CLAIMS = auto()
    CONTROLS = auto()
    DIAGNOSTICS = auto()
    MAP_CHECK = auto()
    WIDENED = auto()
    OVERDISPERSION = auto()
    DOMINANT_ROW = auto()
    BALANCE = auto()
    SATURATED = auto()
    BOUND = auto()
    CLASSICAL = auto()
    SAMPLING = auto()
    LARGE_CLAIM = auto()
    CAPPED = auto()
    TAIL = auto()

    # Searching and comparing
    LEFT_OUT = auto()
    SEARCH = auto()
    PARETO_K = auto()
    CONSTANT_LIKELIHOOD = auto()
    FOLD_LACKS_LEVEL = auto()
    OUT_OF_SAMPLE = auto()
    OUTSIDE_READING = auto()
    OUTSIDE_TOTAL = auto()

    # Selecting, pricing and monitoring
    THIN_END = auto()
    CURRENT = auto()
    SELECTION = auto()
    OUTSIDE_TARIFF = auto()
    NEW_LEVEL = auto()
    UNFITTED_VALUE = auto()
    RENAMED = auto()
    NOT_NEW = auto()
    NOT_JUDGED = auto()


# The kinds of doubt, which `accept` under [data] may name.
_DOUBTS = """
    encoding hidden_rows pivot_table totals_row filter_lifted empty_as_zero claims_without_exposure
    claims_without_premium far_value spellings time_zone as_of end_inclusive time_without_claims
    claims_without_time policies_without_claims only_rows_with_claims known_only_after_a_claim
    unpaid_cover repeated_keys repeated_lines amounts_to_date partial_claims claim_dates claim_ids
    no_cover exposure_not_named unit_slip unused unused_column key_as_level offset
    numbers_as_levels coded_dates trend current development on_level
"""
DOUBTS = [Kind(name) for name in _DOUBTS.split()]
