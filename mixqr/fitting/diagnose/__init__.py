"""What the data say against a fit: each file asks one question, and is silent about ordinary data."""
