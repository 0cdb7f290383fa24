"""Example data."""

from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.datasets.real import load_listeria

__all__ = ["Dataset", "load_listeria"]
