"""From a camera's pixels to the ground, and from several cameras to one frame. Files and feeds share it."""
