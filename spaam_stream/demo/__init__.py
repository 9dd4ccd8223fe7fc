"""What `spaam demo` runs: `story` from start to end, with its feed going one of two `ways`."""
