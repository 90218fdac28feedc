"""The simulator's workloads, sent to a running overlay."""
