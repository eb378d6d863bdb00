"""The commands of `update-receiver`. Only `serve` loads the web stack."""
