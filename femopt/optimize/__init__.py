"""The objective interface, the TAO driver and what is built on them."""
