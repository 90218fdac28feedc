"""A simulation without an end, paced by the real clock and shown on the map page."""
