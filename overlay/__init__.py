"""Many peers: transport, membership, topologies and cooperative queries."""
