"""What all equations on one adapted mesh share: its refinement, its degree and its files."""
