"""Becoming a peer: identity, invites, discovery, settings and wiring."""
