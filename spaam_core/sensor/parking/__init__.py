"""Parked cars: a layer that explains its own detections, so that the search and all learning pass them by.

A track that keeps to one place, and was not seen to come there, becomes a *spot*. Each frame's nearest
detection is then marked as its own, and nothing is learnt from it. While no traffic is near, the layer also
links that detection itself. Otherwise the search does, as it does when the car drives off. It is one chain of
rows throughout, so the car keeps its id.
"""
