"""What is believed about some columns' coefficients. Nothing here knows the likelihood."""
