"""One module a paper: its model, parameters and baseline policies."""
