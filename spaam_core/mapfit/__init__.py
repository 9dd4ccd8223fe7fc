"""Registers the traffic to the road map. `docs/registration.md` describes the method."""
