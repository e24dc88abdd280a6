"""One module for each file format."""

DEFAULT_NOISE_DRAWS = 200
