"""Finding the runtimes and their versions. Runs none of them."""
