"""CQL2: reading filters, evaluating them on columns, and writing them for back-ends."""
