"""A picture of the fleet's status for wikis, behind a URL that cannot be guessed."""
