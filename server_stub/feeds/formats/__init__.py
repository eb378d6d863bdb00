"""One reader for each layout of feed. Each turns a file into records, ranges and scores."""
