"""An eccentric binary, with its pulsar terms."""
