"""Samplers on the unit cube. They know nothing of pulsars."""
