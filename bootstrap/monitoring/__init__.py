"""What a running peer tells its operator: metrics, health, and events in the log."""
