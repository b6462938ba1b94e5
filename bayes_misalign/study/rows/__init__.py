"""Where and when the outcomes lie."""
