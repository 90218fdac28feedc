"""The map page: its static files, and the routes that serve them."""
