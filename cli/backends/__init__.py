"""Commands for the side of the back-end."""
