"""The ArcGIS REST dialect."""
