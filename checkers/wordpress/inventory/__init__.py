"""Which sites there are and what they have installed, from their files alone."""
