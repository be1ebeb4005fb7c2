"""Gibbs sampling of the posterior over activities, with the channels integrated out."""
