"""The Kriged field that users hold: its fit, its checks and its file."""
