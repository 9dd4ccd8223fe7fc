"""The console behind `spaam view`. Nothing here is public: the page and its routes change together.

A source, `live` or `recording`, has a `scene` for each feed. `routes` answers the page's questions from it,
from the `rulebook` and from the background, and `server` carries the answers to the page in `static/`.
"""
