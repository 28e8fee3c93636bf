"""Many granules: finding them, fetching them, and presenting them as one lazy dataset."""
