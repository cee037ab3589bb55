"""The sizes beyond which an ACE file is refused. docs/files.md lists them."""

LARGEST_CUTOFF = 30.0  # Å
MOST_TABLE_STEPS = 200_000
MOST_TABLE_VALUES = 20_000_000  # steps × radial functions, of one bond
MOST_ELEMENTS = 120
MOST_DENSITIES = 100
MOST_RADIAL = 200  # values of n or k
HIGHEST_L = 20
HIGHEST_RANK = 12
MOST_MOMENTS = 10_000  # values of (n, l, m)
MOST_TERMS = 50_000_000  # of one element and rank, when the rows are multiplied out
