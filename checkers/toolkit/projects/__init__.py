"""What the checkers of applications share: finding projects, asking about them, and the words for it."""
