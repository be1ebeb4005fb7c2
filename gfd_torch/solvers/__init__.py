"""The algorithms, on flat batches in units of the noise power. Not a public interface."""
