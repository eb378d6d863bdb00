"""One module for each change of the schema. A released revision keeps its name, and what it leads to."""
