"""The map behind `spaam view`. Nothing here is public: the page and its routes change together.

A source (`live`, `recording`) holds `marks`; `server` hands them to the page in `static/`.
"""
