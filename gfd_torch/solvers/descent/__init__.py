"""Coordinate descent on the covariance: ML, MAP and the convex estimators."""
