"""Records turned into tables, summaries and progress."""
