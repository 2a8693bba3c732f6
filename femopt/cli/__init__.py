"""The command line: parse, call one library function, show progress."""
