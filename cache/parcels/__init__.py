"""The store: parcels and their features in memory, within a budget."""
