"""Finding the other members, and proving to be one."""
