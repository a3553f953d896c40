"""vaxopt beside its peers and baselines. Run `make bench`."""
