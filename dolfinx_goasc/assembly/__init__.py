"""Which arrays does a form give? Two back ends behind one interface."""
