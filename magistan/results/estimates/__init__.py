"""The population estimates, with their intervals and the reasons to doubt them."""
