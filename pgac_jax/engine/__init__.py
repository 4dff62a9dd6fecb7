"""Many trials at once: layouts, threads, compilation, clusters and tuning."""
