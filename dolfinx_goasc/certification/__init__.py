"""Between which two numbers does the answer lie? The bracket of docs/certified-bounds.md."""
