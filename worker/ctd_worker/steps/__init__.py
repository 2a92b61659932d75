"""Adding up the records of one step into a sparse slab."""
