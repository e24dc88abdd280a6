"""Fitting a noise model to one pulsar's residuals."""
