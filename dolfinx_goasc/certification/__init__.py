"""Between which two numbers does the answer lie? The bounds of docs/certified-bounds.md."""
