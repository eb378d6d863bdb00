"""How to reach a registry, and what it answers."""
