"""Tracks files: their reader and writer, the layout of their table, and each format's encoder."""
