"""Users' files in, and designs out."""
