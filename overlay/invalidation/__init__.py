"""Telling every peer, present or not, that some data is out of date."""
