"""Seeded fault injection: one seed is one storm over a small overlay, and its verdict."""
