"""Where a sink's live traffic goes."""
