"""The records: pulsars, arrays and noise models."""
