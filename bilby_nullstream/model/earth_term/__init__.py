"""A binary's Earth term, whose four amplitudes integrate in closed form."""
