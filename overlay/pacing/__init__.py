"""How fast the peers, all together, may ask the back-end."""
