"""What a family with a bounded loss needs: working weights and several starts."""
