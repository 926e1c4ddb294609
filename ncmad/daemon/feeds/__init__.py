"""What a source reads: files, a watched folder, generated messages."""
