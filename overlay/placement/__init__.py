"""Getting ground, and moving it after the load."""
