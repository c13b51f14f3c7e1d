"""From bytes to decoded lines and cells."""
