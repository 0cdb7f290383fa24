"""How a prior, a family and data become a ``pm.Model``."""
