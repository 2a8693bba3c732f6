"""What is to be meshed: a domain and its regions, from labels, tissue maps or surfaces."""
