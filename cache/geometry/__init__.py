"""Boxes, the quadtree's cells, and exact tests and distances."""
