"""The files that say how a camera's images lie on the ground."""
