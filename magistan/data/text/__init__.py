"""Names, numbers and dates as people write them, and lists of them for messages."""
