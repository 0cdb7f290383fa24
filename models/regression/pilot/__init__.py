"""The quick fit that defaults, starts and noise estimates share. Each part is made once for a design."""
