"""The spaam service, its client and its command line."""
