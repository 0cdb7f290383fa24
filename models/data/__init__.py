"""What a user passes in, checked and standardised: X, y, offsets, groups and graphs."""
