"""Finished tracks: their table, the queries over them, and what a stop, a run and watched time are."""
