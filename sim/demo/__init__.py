"""The demo: real processes on loopback, in front of a slow back-end with a generated city."""
