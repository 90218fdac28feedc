"""Vector files as a service."""
