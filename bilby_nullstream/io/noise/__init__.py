"""Readers of noise models and of their samples."""
