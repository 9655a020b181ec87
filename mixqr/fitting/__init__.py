"""What the framework does for every engine: standardising, starts and running it."""
