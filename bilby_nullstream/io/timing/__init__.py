"""Readers of timing data."""
