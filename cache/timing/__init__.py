"""Clocks, timers, waits and concurrent tasks."""
