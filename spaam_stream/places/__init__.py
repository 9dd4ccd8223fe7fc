"""Zones, lines and areas that users draw, and the plane in which tracks are compared with them."""
