"""What the transitions share: random numbers, augmentation, partners for swaps, and starts."""
