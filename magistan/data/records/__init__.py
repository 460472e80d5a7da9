"""What each row means, and the records that the rows become."""
