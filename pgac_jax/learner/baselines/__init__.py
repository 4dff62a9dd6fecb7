"""The field's methods, written as a user would write them: on `Episodic` and `Estimate`."""
