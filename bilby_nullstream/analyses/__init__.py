"""Whole analyses, from an array to a named result."""
