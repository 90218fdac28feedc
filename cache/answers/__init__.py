"""From a query to a page: planning it, and reading its features in order from any source."""
