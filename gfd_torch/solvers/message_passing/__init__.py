"""AMP and expectation propagation."""
