"""The default cost. `likelihood.py` lists its terms, each of which is one file."""
