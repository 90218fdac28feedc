"""The OGC API - Features dialect."""
