"""Each paper's simulation study. docs/reproductions.md sets the results beside the papers'."""
