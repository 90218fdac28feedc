"""The Overpass dialect."""
