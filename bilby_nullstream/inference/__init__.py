"""Amplitude priors, sky posteriors, the null test and the pulsar term."""
