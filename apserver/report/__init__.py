"""A server's run record, and the page that is made from it."""
