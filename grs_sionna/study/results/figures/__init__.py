"""A study's figures: which there are, how each is painted, and how panels are laid out on a page."""
