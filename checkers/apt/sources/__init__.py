"""The archives that apt reads: their lists, and what each is to this system."""
