"""The largest inputs that are accepted. docs/inputs.md lists them for users."""

MAX_TERM_YEARS = 125
MAX_AGE = 130
MAX_AMOUNT = 1e15
MAX_TEXT_LENGTH = 256
MAX_CELL_CHARACTERS = 131_072  # in a CSV file
MAX_NESTING = 20  # of the run file's tables and lists
MAX_PREMIUMS_A_YEAR = 365

MAX_INDICES = 100
MAX_FUNDS = 1_000
MAX_TENORS = 2_000
MAX_TENOR_YEARS = 200
MAX_KEY_RATES = 50
MAX_SEGMENTS = 20
MAX_LAPSE_BANDS = 1_000
MAX_MORTALITY_MULTIPLIER = 20
MAX_SHOCKS = 10_000
MAX_SCENARIOS = 100_000
MAX_SCENARIO_MONTHS = 1_500
MAX_PARTITION_SIZE = 2_000_000

# Files that are read whole: run files, tables, curves, shocks and every workbook.
MAX_WHOLE_FILE_BYTES = 200_000_000

# Beyond these, a number is far more likely a percentage typed without its sign.
MIN_RATE, MAX_RATE = -0.1, 0.3
MAX_VOLATILITY = 1.5
MAX_FUND_FEE = 0.1
