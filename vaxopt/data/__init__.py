"""Reading tables, and the bundled examples."""
