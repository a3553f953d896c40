"""IPOPT back ends, restarts, heuristics and the verified result."""
