"""Logs as instruments save them, read into one table. Nothing here uses JAX."""
