"""What the arrays mean: maps, masks, B0 and VOPs."""
