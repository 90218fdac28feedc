"""What a founder decides for the whole overlay."""
