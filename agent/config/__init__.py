"""What the admin asked for: the config file, the environment, the token and the checkers to be had."""
