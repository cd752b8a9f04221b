"""Numbers about a scheme."""
