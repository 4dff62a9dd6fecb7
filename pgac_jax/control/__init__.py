"""What a controller is, and what every controller shares."""
