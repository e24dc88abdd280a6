"""What every analysis returns: its caveats, its text, its tables and its files."""
