"""Summary statistics: checked, matched to a correlation matrix, and turned into a few rows."""
