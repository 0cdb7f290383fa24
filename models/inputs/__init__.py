"""Check what a user passes, and refuse what is too large."""
