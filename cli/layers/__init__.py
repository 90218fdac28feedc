"""Commands that ask a running peer about a layer."""
