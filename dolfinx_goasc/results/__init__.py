"""What does the user get? The result, its statistics, pictures and files."""
