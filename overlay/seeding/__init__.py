"""Loading an area before a trip, and keeping copies of it."""
