"""The rolling rows and their links, and how they become smoothed, final segments."""
