"""The sparse grid as a rule for a mean: its error, its checks, and how it grows."""
