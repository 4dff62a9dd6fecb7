"""Gradients against independent references."""
