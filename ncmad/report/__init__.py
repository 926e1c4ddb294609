"""Records and sweeps in; a page and figures out."""
