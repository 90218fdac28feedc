"""Who is in the overlay: signed records, gossip and failure detection. No I/O."""
