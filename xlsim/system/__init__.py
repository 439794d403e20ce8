"""Many cells, and many slots."""
