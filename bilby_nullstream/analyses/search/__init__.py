"""The parts of a search over frequency."""
