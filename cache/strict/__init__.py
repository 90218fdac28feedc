"""Strict mode: checking parcels and pages against the back-end's version counters."""
