"""From the rows of a table of detections to the frames that a tracker takes."""
