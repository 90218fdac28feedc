"""Finding out why peers do not meet, or data does not come. Nothing here changes anything."""
