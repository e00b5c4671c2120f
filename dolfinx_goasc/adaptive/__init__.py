"""What is refined next, and when is it enough? The loop and the two methods."""
