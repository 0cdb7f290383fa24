"""Data files that ship with the package. README.md gives their sources and terms."""
