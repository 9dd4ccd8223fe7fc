"""Registers the traffic to the road map. `docs/registration.md` describes the method.

Places and shifts are complex numbers here, `x + 1j * y` in metres, so that a product turns and scales them.
"""
