"""Arrays in users' files: found by content, read in parts, and written slab by slab."""
