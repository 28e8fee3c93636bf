"""Many granules as one lazy dataset: finding, checking, building and reading it."""
