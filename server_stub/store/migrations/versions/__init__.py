"""One module for each change of the schema. None is edited once released."""
