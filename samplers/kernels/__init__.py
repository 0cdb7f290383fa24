"""The compiled moves that the samplers share. They import only each other and ``models.numerics``."""
