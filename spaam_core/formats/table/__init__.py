"""Any table, of detections or of tracks: its columns, and its rows in batches of bounded size."""
