"""Atomic writes and saved states."""
