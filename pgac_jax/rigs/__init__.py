"""The parts that wrap a controller for a real plant: set points, outputs and supervision."""
