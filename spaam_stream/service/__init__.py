"""`spaam serve`. `app` holds `partitions`, which pass frames to `feeds` and commit what comes back."""
