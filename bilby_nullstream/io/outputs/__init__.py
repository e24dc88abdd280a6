"""The formats that we write."""
