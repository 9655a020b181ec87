"""Finding components: hooks, discovery and component strings."""
