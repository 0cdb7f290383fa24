"""The M-steps: penalised Newton updates of the coefficients, and ways to hasten them."""
