"""The DBC files: the one source of every frame layout."""
