"""``load``: a saved result, from its state or else from its other files."""
