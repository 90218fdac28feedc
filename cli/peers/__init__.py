"""Commands that run peers and look after them."""
