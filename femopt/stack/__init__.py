"""The installer behind `femopt setup` and `femopt doctor`. Needs only the standard library."""
