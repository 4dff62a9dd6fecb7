"""All that knows a compiler: its options, loops and batches, and the identity and cache of programs."""
