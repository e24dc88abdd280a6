"""Noise weighting, the products that summarise the data, and simulation."""
