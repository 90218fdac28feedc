"""Who holds which parcels, and handing them on when ground or peers change."""
