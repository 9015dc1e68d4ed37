"""The IP folder: bus wrappers, the C driver and the datasheet."""
