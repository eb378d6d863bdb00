"""What a person or a monitoring system is shown, and where it is written."""
