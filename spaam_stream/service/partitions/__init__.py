"""The threads of one partition: its reader, a lane for each feed, and the committer."""
