"""Public data on known flaws: keeping it current, and looking things up in it."""
