"""The budget equations, and their terms on a dataset."""
