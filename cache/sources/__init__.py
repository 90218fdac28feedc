"""The back-ends: feature services over HTTP, and files."""
