"""The effects integrated out: one folder for each method, and what they share."""
