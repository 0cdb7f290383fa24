"""One labelled view of a mode or a posterior, and all that is read from it."""
