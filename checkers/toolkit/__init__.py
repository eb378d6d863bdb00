"""What several checkers share. Nothing here knows of any one checker."""
