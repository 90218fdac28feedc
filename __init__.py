"""A peer-to-peer cache for map features."""
