"""What is refined next, and when is it enough? It knows an equation by its protocols alone."""
