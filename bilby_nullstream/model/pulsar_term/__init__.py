"""A binary with its pulsar terms, summed out pulsar by pulsar."""
