"""Results on disk. docs/saving.md describes the format."""

from shrinkzoo.storage.files import FORMAT, atomic, load, save

__all__ = ["FORMAT", "atomic", "load", "save"]
