"""Antenna patterns, source models and the null-stream matrix."""
