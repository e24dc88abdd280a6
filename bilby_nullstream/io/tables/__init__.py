"""Readers of the tables that people type or export."""
