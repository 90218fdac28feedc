"""Commands that try an overlay out: the demo, simulations and benches."""
