"""Simulated arrays, noise and sources."""
