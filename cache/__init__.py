"""What one peer knows: features, queries, parcels, the store and the back-ends."""
