"""Builds a store of one's own, which `time_major.store` reads. docs/store.md has the format.

`interface` checks the arguments, and `contents` decides what a new store holds. `job` divides the
steps that are wanting into blocks, and publishes each when `bands` has written it from what
`granules` reads. `lease` keeps other writers out.
"""
