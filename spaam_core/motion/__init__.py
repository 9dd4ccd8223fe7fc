"""How vehicles move, and the filtered tracks that every kernel above reads."""
