"""Measurements for the manual. Each folder has those of one kind, and `rig.py` runs the service for them."""
