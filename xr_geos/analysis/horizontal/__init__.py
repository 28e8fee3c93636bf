"""Places on the grid: cells, points, regions, and means over them."""
