"""What exists: collections, variables, file names and calendars. Tables and pure functions."""
