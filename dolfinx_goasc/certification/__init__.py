"""Between which two numbers does the answer lie? See docs/theory/certified-bounds.md."""
