"""What a peer keeps in SQLite between runs."""
