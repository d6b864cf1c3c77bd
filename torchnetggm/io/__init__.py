"""Reading users' files and writing our own. Nothing here knows of the models."""
