"""The rules by which the fleet is read, as SQL, and what an admin changes."""
