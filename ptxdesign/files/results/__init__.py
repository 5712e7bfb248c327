"""Our own archives, tables and safe folders."""
