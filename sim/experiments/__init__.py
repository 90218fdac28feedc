"""The published experiments on caches like this one, set up for the simulator."""
