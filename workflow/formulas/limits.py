"""How large a formula may be. Each limit is checked before the work or the memory that it guards."""

MOST_INTERACTIONS = 250_000
"""Terms that the operators make by crossing others. All pairs of 700 columns are within it."""
MOST_CROSSED = 12
"""Columns or expressions in one interaction."""
MOST_CROSSED_ALONE = 8
"""Factors in an interaction without its lower terms. Each one more takes ten times as long to code."""
MOST_DEGREE = 50
"""Of a polynomial or a spline."""
MOST_BASIS = 1_000
"""Columns of one spline."""
MOST_LEVELS = 10_000
"""Of one factor."""
MOST_IDS = 1_000
"""Levels of a factor outside ``C()``, if it has more than half as many as there are rows."""
MOST_COLUMNS = 1_000_000
"""Of the whole formula."""
CELL_BYTES = 4 * 8
"""While the columns are built, three copies of them are held, and some smaller arrays."""
