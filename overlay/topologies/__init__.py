"""Who owns which ground, computed from the roster. No I/O."""
