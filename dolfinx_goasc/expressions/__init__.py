"""What does a UFL expression compute? Scalar graphs, with their degrees, signs and bounds."""
