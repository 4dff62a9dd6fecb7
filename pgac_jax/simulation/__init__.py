"""Plants, one trial, and its certificates."""
