"""What a parcel is complete for, so that one query's parcels can serve another."""
