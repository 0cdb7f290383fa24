"""The observations and their density in the linear predictor. Nothing here knows of a prior."""
