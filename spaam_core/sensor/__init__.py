"""What is known of the sensor: its registration, noise, misses, clutter and split detections."""
