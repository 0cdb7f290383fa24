"""Fitting: one posterior, folds, and scans over many responses."""
