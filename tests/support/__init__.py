"""What several tests share: oracles, scripted servers and connected peers."""
