"""The packages inside containers. All that is read here was written by strangers."""
