"""The parameters, documents and coordinate systems of OGC API - Features."""
