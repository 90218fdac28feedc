"""The WFS dialect."""
