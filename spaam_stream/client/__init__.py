"""What users run against the topics: read tracks, export a run, replay a file."""
