"""A file for each paper, with its priors and their defaults. None of them knows the likelihood."""
