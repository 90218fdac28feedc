"""Answering together: asking owners, serving askers, and finding who holds what."""
