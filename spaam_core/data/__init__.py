"""Plain values that every layer shares: frames, tracks, road maps, settings and errors."""
