"""Zones, lines and areas that users draw."""
