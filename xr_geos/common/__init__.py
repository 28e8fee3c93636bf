"""One copy of what several layers need."""
