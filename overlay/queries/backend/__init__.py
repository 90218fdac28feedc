"""The read path's last step: the back-end, by this peer's route or another's."""
