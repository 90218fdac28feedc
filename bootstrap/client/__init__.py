"""Asking a peer that runs on this machine. It loads quickly, for the commands' sake."""
