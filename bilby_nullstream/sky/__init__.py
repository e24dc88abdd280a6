"""Probability maps of the sky."""
