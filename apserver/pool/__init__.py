"""Worker processes that evaluate the precise model."""
