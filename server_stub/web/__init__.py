"""What every route shares: the receiver, tokens, errors and the list envelope."""
