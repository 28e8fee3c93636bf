"""The job behind `extract`: reading series at places, resuming, and writing tables."""
