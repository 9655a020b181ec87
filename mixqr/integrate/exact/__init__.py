"""The closed form for a check loss and one scalar effect."""
