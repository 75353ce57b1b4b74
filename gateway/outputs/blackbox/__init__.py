"""The black box: events, with the readings and frames that led up to them."""
