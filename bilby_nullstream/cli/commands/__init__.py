"""One module for each subcommand, with ``HELP``, ``EXAMPLE``, ``configure`` and ``run``."""
