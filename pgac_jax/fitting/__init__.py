"""From logs to a model, a gain and a verdict."""
